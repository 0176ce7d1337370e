"""From sheets in any layout to one long table, with a row for each quote."""
