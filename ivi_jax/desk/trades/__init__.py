"""From a file with a row for each trade to products and their quantities."""
