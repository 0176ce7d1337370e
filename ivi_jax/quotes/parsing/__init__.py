"""From the long table's cells to each quote's expiry, strike and value."""
