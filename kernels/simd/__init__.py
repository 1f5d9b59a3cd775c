"""Vector registers as a Numba type, so that hot loops are vectorised by construction."""
