"""From what was measured to a matrix that can be inverted: equations (23) to (29)."""
