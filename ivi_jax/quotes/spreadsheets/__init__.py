"""Workbooks: their values, and for each format the errors and units that those values omit."""
