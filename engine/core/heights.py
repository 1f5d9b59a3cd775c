"""Which heights are possible, and which stand in for unknown ones."""

from lossmap.core.classes import Cover

DEFAULT_HEIGHTS_M = {Cover.BUILDING: 9.0, Cover.TREE: 10.0, Cover.AIRY: 6.0, Cover.DISTRICT: 9.0}
"""The classes that have a height, and the one that they get where no input states it."""

DEFAULT_DENSITY = 0.35
"""The share of a district's ground under roofs, where the scene has no layer ``density``."""

TALLEST_M = 1000.0
LOWEST_GROUND_M = -500.0
HIGHEST_GROUND_M = 9000.0
