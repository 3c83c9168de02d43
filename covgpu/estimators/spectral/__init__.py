"""The default for narrow markets. docs/spectral.md has its equations, cited here by number.

``measure`` finds what a window shows, and ``regularise`` makes that safe to invert. ``stages``
calls the two in turn, and ``estimator`` prepares before them and warns after. ``settings`` holds
every tuned number.
"""
