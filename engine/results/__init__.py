"""Results: their layers, and how they are stored."""
