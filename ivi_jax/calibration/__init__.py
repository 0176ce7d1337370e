"""Fitting parametric, local-vol and local-stochastic models to quotes, and vegas to the quotes."""
