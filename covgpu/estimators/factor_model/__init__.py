"""The default for wide markets. docs/factor-model.md has its equations, cited here by number.

``terms`` turns what was read of the ticks into the model's data, ``fit`` fits the model, and
``links`` finds the twins in what that leaves. ``estimator`` calls them in turn.
"""
