"""Bases, Ritz values, factors and residuals: the steps that solvers are made of."""
