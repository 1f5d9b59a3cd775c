"""The land-cover codes. They fit in three bits, which the sweep relies on."""

NO_DATA, BUILDING, ROAD, TREE, PLAIN, WATER, AIRY, DISTRICT = range(8)
