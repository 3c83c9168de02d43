"""From columns to roles: which is the time, the symbol, the price."""
