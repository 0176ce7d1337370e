"""Fitting the leverage function of a local-stochastic volatility."""
