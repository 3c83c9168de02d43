"""Pre-averaging with the tent weight (Christensen, Kinnebrock and Podolskij)."""
