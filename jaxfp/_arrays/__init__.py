"""PyTrees as flat vectors, and arithmetic on those."""
