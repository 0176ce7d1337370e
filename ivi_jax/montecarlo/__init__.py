"""Simulation: random numbers, the one scan, and the estimators built on it."""
