"""Default settings, apart so that the command line can show them without importing NumPy."""

FEATURES = "texture"
PRIORS = "learned"
SHRINKAGE = 0.5
MAJORITY = 7
MIN_PIXELS = 64
CHUNK = 512
