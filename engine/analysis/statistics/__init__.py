"""How much is covered, and where."""
