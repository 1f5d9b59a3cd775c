"""The land-cover classes."""

from enum import IntEnum

from lossmap.kernels import classes


class Cover(IntEnum):
    """Codes of the ``landcover`` layer."""

    NODATA = classes.NO_DATA
    BUILDING = classes.BUILDING
    ROAD = classes.ROAD
    TREE = classes.TREE
    PLAIN = classes.PLAIN
    WATER = classes.WATER
    AIRY = classes.AIRY
    DISTRICT = classes.DISTRICT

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
    Cover.DISTRICT: "#c9a9a0",
}
