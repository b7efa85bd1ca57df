"""Learning a sketch with Lightning, and comparing it with the baselines."""
