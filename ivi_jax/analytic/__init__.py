"""Prices without simulation: transforms, Fourier inversion, Black's formula and its inverse."""
