"""The default for narrow markets. docs/spectral.md has its equations, cited here by number.

``measure`` finds what a window shows, and ``regularise`` makes that safe to invert. ``estimator``
prepares, calls the two in turn, and warns. ``settings`` holds every tuned number.
"""
