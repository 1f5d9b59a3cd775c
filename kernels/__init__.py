"""Numba code: numbers in, numbers out."""
