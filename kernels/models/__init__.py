"""Path-loss formulas. Each runs on NumPy arrays as it is, and on vectors when compiled."""
