"""The risk of trades on several assets, and of a book that spans several."""
