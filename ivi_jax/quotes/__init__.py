"""From a file of option quotes to a clean surface. Plain NumPy: nothing here is traced."""
