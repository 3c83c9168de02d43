"""What every layer may use: argument checks, matrix helpers, settings and safe output."""
