"""Fitting a model to quotes: the objective, the constraints and the optax loops."""
