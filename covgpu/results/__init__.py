"""``Estimate``, with its repair, its intervals and its stored formats."""
