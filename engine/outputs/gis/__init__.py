"""Results as files for a GIS, Google Earth or a spreadsheet."""
