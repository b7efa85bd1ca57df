"""Low-rank approximation and k-means from a sketch, and the two guards."""
