"""What stands between a simulation and a plausible wrong number."""
