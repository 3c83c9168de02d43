"""Stage 6: rows into windows and series, and a last check of the result."""
