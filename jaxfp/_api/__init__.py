"""The entry points, their options, and the two drivers of the loop."""
