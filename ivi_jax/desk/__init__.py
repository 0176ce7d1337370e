"""A desk's view of a book: its file of trades, its Greeks in trading units, and its ladder."""
