"""What happens inside a window: its jumps, and its spot covariance."""
