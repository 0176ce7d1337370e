"""Benchmarks: ratios to peers, on equal work, in one run."""
