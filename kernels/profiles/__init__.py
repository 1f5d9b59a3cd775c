"""Models of the whole profile: its summary, exactly from samples and as rays carry it outward."""
