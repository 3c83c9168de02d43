"""Which rows are dropped, and why."""
