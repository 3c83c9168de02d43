"""The papers' simulation studies, rerun."""
