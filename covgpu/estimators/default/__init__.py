"""The default estimator: Fejér weights on a variance clock, with its biases divided out."""
