"""Random numbers: pseudo-random, Sobol, mirrored, and coupled between two grids."""
