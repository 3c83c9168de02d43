"""Stage 3: from columns to typed rows of numbers, on one clock."""
