"""From files and tables to ``Ticks``. docs/development.md follows one tick through."""
