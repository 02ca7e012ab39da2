"""What can be said of an answer: its covariance, and the map's rate of convergence."""
