"""Many solves: Monte Carlo, many starts, and comparisons of solvers."""
