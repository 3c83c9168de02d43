"""Stage 2: from columns to roles, by name, by value, by vendor and by path."""
