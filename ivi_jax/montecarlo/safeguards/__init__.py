"""Warnings and refusals, where a simulation would give a plausible wrong number."""
