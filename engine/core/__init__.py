"""What every stage shares: grids, classes, sites, layers, errors and safe files."""
