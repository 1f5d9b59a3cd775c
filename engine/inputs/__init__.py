"""Users' files and arrays, read into scenes, sites, points and measurements."""
