"""JAX machinery that knows nothing of solving."""
