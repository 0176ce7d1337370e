"""What every layer shares: errors, input checks and stable arithmetic."""
