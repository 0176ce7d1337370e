"""Fitting a local volatility to the quotes."""
