"""One HTML page for a history: tomorrow's risk, how past forecasts held, and doubts in the data."""
