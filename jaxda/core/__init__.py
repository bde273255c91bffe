"""The problem, its covariances and results, and the linear algebra that the methods share."""
