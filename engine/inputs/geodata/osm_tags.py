"""What OpenStreetMap tags mean for a scene."""

import math
from collections.abc import Mapping

from lossmap.core.classes import Cover
from lossmap.inputs.geodata.lengths import length_m
from lossmap.inputs.geodata.shapes import Census, Look, Rank

Tags = Mapping[str, str]

KEYS = (
    *("building", "building:part", "building:levels", "height", "wall", "amenity", "parking"),
    *("highway", "area:highway", "area", "width", "lanes", "waterway", "natural", "landuse", "landcover"),
    *("diameter_crown", "location", "tunnel", "layer", "indoor"),
)
"""Every key that is read."""

ROAD_WIDTHS_M = {
    **dict.fromkeys(("motorway", "trunk", "primary"), 11.0),
    **dict.fromkeys(("secondary", "tertiary"), 8.0),
    **dict.fromkeys(("residential", "unclassified", "living_street", "pedestrian", "road", "busway"), 6.0),
    **{f"{kind}_link": 5.0 for kind in ("motorway", "trunk", "primary", "secondary", "tertiary")},
    **dict.fromkeys(("service", "track"), 4.0),
}
WATERWAY_WIDTHS_M = {"river": 10.0, "canal": 8.0, "stream": 2.0}
LANE_M = 3.25
CROWN_M = 6.0
WIDEST_M = 200.0

WATER = Look(Cover.WATER, Rank.WATER)


def is_building(tags: Tags) -> bool:
    return any(tags.get(key, "no") != "no" for key in ("building", "building:part")) or _is_car_park(tags)


def _is_car_park(tags: Tags) -> bool:
    return tags.get("parking") == "multi-storey" and tags.get("amenity", "parking") == "parking"


def is_airy(tags: Tags) -> bool:
    """Multi-storey car parks and roofs without walls."""
    kind = tags.get("building") or tags.get("building:part")
    return kind in ("roof", "carport", "canopy", "parking") or tags.get("wall") == "no" or _is_car_park(tags)


def is_underground(tags: Tags) -> bool:
    if tags.get("location") in ("underground", "underwater") or tags.get("building") == "underground":
        return True
    if is_building(tags):
        # A negative layer only says "below something else", so levels or a height outweigh it.
        below = tags.get("layer", "").startswith("-") or tags.get("parking") == "underground"
        return below and tags.get("building:levels", "0") == "0" and "height" not in tags
    return tags.get("tunnel", "no") != "no" or tags.get("indoor", "no") != "no"


def is_water(tags: Tags) -> bool:
    return (
        tags.get("natural") == "water"
        or tags.get("waterway") in ("riverbank", "dock")
        or tags.get("landuse") == "reservoir"
    )


def area_look(tags: Tags, census: Census | None = None) -> Look | None:
    """How the inside of a way or relation is drawn, if at all. ``census`` counts the buildings."""
    if is_underground(tags):
        return None
    if is_building(tags):
        part = tags.get("building", "no") == "no" and "building:part" in tags
        census = census or Census("")
        return census.building(tags.get("height"), tags.get("building:levels"), part=part, airy=is_airy(tags))
    if is_water(tags):
        return WATER
    woods = tags.get("natural") == "wood" or tags.get("landcover") == "trees"
    if woods or tags.get("landuse") in ("forest", "orchard"):
        return Look(Cover.TREE, Rank.WOOD, length_m(tags.get("height")))
    paved = tags.get("highway") if tags.get("area") == "yes" else tags.get("area:highway")
    return Look(Cover.ROAD, Rank.ROAD) if paved in ROAD_WIDTHS_M else None


def line_look(tags: Tags) -> Look | None:
    """How a way or node that encloses nothing is drawn, if at all."""
    if is_underground(tags):
        return None
    width_m = length_m(tags.get("width"))
    if tags.get("highway") in ROAD_WIDTHS_M:
        widths = width_m, length_m(tags.get("lanes")) * LANE_M, ROAD_WIDTHS_M[tags["highway"]]
        return Look(Cover.ROAD, Rank.ROAD, math.nan, _radius(*widths))
    if tags.get("waterway") in WATERWAY_WIDTHS_M:
        return WATER._replace(radius_m=_radius(width_m, WATERWAY_WIDTHS_M[tags["waterway"]]))
    if tags.get("natural") in ("tree", "tree_row"):
        crown_m = length_m(tags.get("diameter_crown"))
        return Look(Cover.TREE, Rank.TREE, length_m(tags.get("height")), _radius(crown_m, CROWN_M))
    return None


def _radius(*widths_m: float) -> float:
    """Half of the first width that is known and possible."""
    return next(width for width in widths_m if width <= WIDEST_M) / 2
