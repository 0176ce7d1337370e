"""Correlations between assets: from a file of them, or from one of closing prices."""
