"""The Whittle likelihood of banded tick spectra: its data, its maximum and its variance."""
