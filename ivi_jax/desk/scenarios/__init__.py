"""A book, valued again after moves of the market: its Greeks in the market's conventions."""
