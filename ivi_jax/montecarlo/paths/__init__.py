"""Moving a block of paths through time, and valuing products on it."""
