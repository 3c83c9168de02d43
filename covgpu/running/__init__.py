"""Running any estimator by name: whole matrices, betas, and work shared over a cluster."""
