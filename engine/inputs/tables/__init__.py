"""Tables of sites, points and measurements, read as people save them."""
