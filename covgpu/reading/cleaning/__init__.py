"""Stage 5: which rows are dropped and why, and the adjustments to those that stay."""
