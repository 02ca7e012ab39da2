"""Solvers for `minimize` and `least_squares`."""
