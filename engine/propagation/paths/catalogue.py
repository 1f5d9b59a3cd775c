"""The path features by name."""

from typing import NamedTuple

from lossmap.core.layers import Layer, level
from lossmap.kernels import rows


class Feature(NamedTuple):
    """A row of the feature table, the groups that the sweep must carry for it, and its description."""

    row: int
    needs: int
    summary: str
    units: str

    @property
    def layer(self) -> Layer:
        """The feature as a raster."""
        return level(self.summary, self.units)


FEATURES = {
    "distance_m": Feature(rows.DISTANCE, 0, "horizontal distance", "m"),
    "building_m": Feature(rows.BUILDING_LENGTH, rows.LENGTHS, "path over buildings", "m"),
    "road_m": Feature(rows.ROAD_LENGTH, rows.LENGTHS, "path over roads", "m"),
    "tree_m": Feature(rows.TREE_LENGTH, rows.LENGTHS, "path over trees", "m"),
    "plain_m": Feature(rows.PLAIN_LENGTH, rows.LENGTHS, "path over plain ground", "m"),
    "water_m": Feature(rows.WATER_LENGTH, rows.LENGTHS, "path over water", "m"),
    "nodata_m": Feature(rows.NO_DATA_LENGTH, rows.LENGTHS, "path over unknown cover", "m"),
    "line_of_sight": Feature(rows.SIGHT, rows.SIGHTS, "1 if no roof or ground cuts the ray", "1"),
    "indoors": Feature(rows.INDOORS, 0, "1 if the receiver is under a roof", "1"),
    "effective_height_m": Feature(rows.OWN_TX_HEIGHT, 0, "mast height plus the fall of the ground", "m"),
    "indoor_depth_m": Feature(rows.INDOOR_DEPTH, 0, "path inside the receiver's building", "m"),
    "cover_m": Feature(rows.COVER_LENGTH, rows.DEPTHS, "path over roofs and trees", "m"),
    "land_share": Feature(
        rows.LAND_SHARE, rows.DEPTHS, "share of the path not over water, weighted to its end", "1"
    ),
    "outdoor_distance_m": Feature(rows.OUTDOOR_DISTANCE, 0, "distance to the last outdoor point", "m"),
    "outdoor_line_of_sight": Feature(
        rows.OUTDOOR_SIGHT, rows.CLEAR, "line of sight to the last outdoor point", "1"
    ),
    "clearance_m": Feature(
        rows.CLEARANCE, rows.ABOVE, "height above the shadow of the roofs, up to 100 m", "m"
    ),
    "outdoor_height_m": Feature(
        rows.TX_HEIGHT, rows.HELD_HEIGHT, "effective height for the last outdoor point", "m"
    ),
    "roof_height_m": Feature(rows.ROOF_HEIGHT, rows.ROOFS, "mean height of the roofs crossed", "m"),
    "buildings_crossed": Feature(rows.BUILDINGS, rows.COUNT, "number of buildings crossed", "1"),
    "building_spacing_m": Feature(rows.SPACING, rows.COUNT, "distance per building crossed", "m"),
    "last_roof_m": Feature(rows.LAST_ROOF, rows.LAST, "height of the last roof", "m"),
    "last_roof_distance_m": Feature(rows.LAST_ROOF_DISTANCE, rows.LAST, "distance from the last roof", "m"),
    "obstruction_m": Feature(
        rows.OBSTRUCTION, rows.SHADOW | rows.WORST, "greatest height of a roof above the ray", "m"
    ),
    "building_nu": Feature(rows.BUILDING_NU, rows.SHADOW, "knife-edge parameter of the roofs at 1 m", "1"),
    "built_share": Feature(rows.BUILT_SHARE, rows.SHADOW, "share of buildings late on the path", "1"),
    "water_share": Feature(rows.WATER_SHARE, rows.SHADOW, "share of water late on the path", "1"),
    "canopy_depth_m": Feature(rows.CANOPY_DEPTH, rows.CANOPY, "path inside the canopy", "m"),
    "terrain_nu": Feature(rows.TERRAIN_NU, rows.TERRAIN, "Bullington parameter of the ground at 1 m", "1"),
    "obstacles_per_km": Feature(rows.OBSTACLE_DENSITY, rows.LAYER, "buildings and woods crossed", "km-1"),
    "layer_height_m": Feature(rows.LAYER_HEIGHT, rows.LAYER, "mean obstacle height, up to the mast's", "m"),
    "roof_depth_m": Feature(rows.ROOF_DEPTH, rows.DEPTHS, "path below the roofs", "m"),
    "tree_depth_m": Feature(rows.TREE_DEPTH, rows.DEPTHS, "path below the treetops", "m"),
    "skyline_slope": Feature(
        rows.SKYLINE_SLOPE, rows.DEPTHS, "rise of the mast's skyline above the ray", "1"
    ),
    "skyline_distance_m": Feature(rows.SKYLINE_DISTANCE, rows.DEPTHS, "distance to that skyline", "m"),
    "district_share": Feature(rows.DISTRICT_SHARE, rows.DEPTHS, "share of district at the path's end", "1"),
    "district_roofs_m": Feature(
        rows.DISTRICT_ROOFS, rows.DEPTHS, "its density times its height, times that share", "m"
    ),
}
