"""Fitting a model's parameters to a surface."""
