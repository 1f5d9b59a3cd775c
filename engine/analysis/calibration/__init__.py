"""Models against measurements: comparing, tuning and training."""
