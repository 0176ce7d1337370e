"""From bytes to rows of cells: text, workbooks, JSON and Parquet."""
