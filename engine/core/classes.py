"""The land-cover classes."""

from enum import IntEnum


class Cover(IntEnum):
    """Codes of the ``landcover`` layer."""

    NODATA = 0
    BUILDING = 1
    ROAD = 2
    TREE = 3
    PLAIN = 4
    WATER = 5
    AIRY = 6

    @property
    def label(self) -> str:
        """The name that users read and type."""
        return self.name.lower()


COLOURS = {
    Cover.NODATA: "#ffffff",
    Cover.BUILDING: "#8c5a50",
    Cover.ROAD: "#9a9a9a",
    Cover.TREE: "#3f8f4a",
    Cover.PLAIN: "#e8e2c8",
    Cover.WATER: "#7db4dc",
    Cover.AIRY: "#e0a060",
}
