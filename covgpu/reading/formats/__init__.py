"""Stage 1: from bytes to named columns. Nothing here knows what a column means."""
