"""Numbers, dates, symbols and headings, as people write them."""
