"""Scenes from the files that planners have: OpenStreetMap, footprints and rasters."""
