"""Loops over cells: models on rows of features, and antennas and servers on their loss."""
