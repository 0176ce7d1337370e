"""Arithmetic and autodiff that know nothing of models or products."""
