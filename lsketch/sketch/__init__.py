"""CountSketch, its kernels and the proxy loss."""
