"""The default estimator, stage by stage. docs/spectral.md has its equations, cited here by number.

``sampling`` and ``coefficients`` read the ticks. ``pilot``, ``cutoffs``, ``pairs``, ``structure``
and ``portfolios`` are pure functions of what those leave, which ``stages`` calls in that order.
``estimator`` plans before them, and warns after.
"""
