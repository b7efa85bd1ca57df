"""Building a sketch from data: greedy placement, refinement and the baselines' rules."""
