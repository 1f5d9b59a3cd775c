"""Stored results: opening them, and choosing from them."""
