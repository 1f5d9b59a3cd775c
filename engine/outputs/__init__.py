"""Results as GIS files and pictures."""
