"""OpenStreetMap extracts."""

import itertools
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely

from lossmap.core.errors import InputError, existing_file, warn
from lossmap.core.projection import DEGREES, Area
from lossmap.inputs.geodata import osm_tags, shores
from lossmap.inputs.geodata.osm_order import in_order
from lossmap.inputs.geodata.osm_relations import Relation, declared_area, is_pbf, relations
from lossmap.inputs.geodata.shapes import Census, Look, Scratch, Shapes, outline, project, repaired
from lossmap.inputs.geodata.vectors import Batch, area_in_degrees, batches, read, reading

CREDIT = "© OpenStreetMap contributors, ODbL"

_CONFIGURATION = """\
closed_ways_are_polygons=
report_all_ways=yes
attribute_name_laundering=no
[points]
osm_id=no
other_tags=no
attributes={keys}
[lines]
osm_id=yes
other_tags=no
attributes={keys}
[multipolygons]
osm_id=yes
other_tags=no
attributes={keys}
""".format(keys=",".join(osm_tags.KEYS))

# GDAL returns a closed way as a polygon if it is tagged area=yes, and as a line otherwise.
_LAYERS = {"points": "natural = 'tree'", "lines": None, "multipolygons": "osm_way_id IS NOT NULL"}
_WAY_NUMBERS = {"lines": "osm_id", "multipolygons": "osm_way_id"}
_BUILT = "building IS NOT NULL OR highway IS NOT NULL"
_DENSE = 500
"""From so many buildings and roads on, their outline shows where an extract was cut."""
_HULL_MARGIN_M = 30.0
_SAMPLE = 1_000_000
"""Buildings whose positions are kept, to tell land from water."""


class Extract:
    """One .osm.pbf or .osm file."""

    def __init__(self, path: str | Path) -> None:
        self.name, self.path = str(path), existing_file(path)
        if self.path.is_dir():
            raise InputError(f"{path} is a folder; give an .osm.pbf or .osm file")
        self.declared = declared_area(self.path)
        self.scratch = Scratch()
        self.path = in_order(self.path, self.scratch.path)
        self.known: Any = None
        """Where the extract has data, in the scene's CRS, once staged; None if that cannot be told."""

    @cached_property
    def _copy(self) -> Path:
        """The nodes and ways in a GeoPackage, which, unlike the extract, can be read in pieces."""
        configuration, copy = self.scratch.path / "osmconf.ini", self.scratch.path / "ways.gpkg"
        configuration.write_text(_CONFIGURATION)
        # GDAL's fast index needs rising, positive node numbers, which editors do not write.
        options = {"CONFIG_FILE": str(configuration), "USE_CUSTOM_INDEXING": is_pbf(self.path)}
        for layer, where in _LAYERS.items():
            with (
                reading(self.name),
                pyogrio.raw.open_arrow(self.path.absolute(), layer=layer, where=where, **options) as (
                    meta,
                    stream,
                ),
            ):
                pyogrio.raw.write_arrow(
                    stream,
                    copy,
                    layer=layer,
                    driver="GPKG",
                    geometry_name=meta["geometry_name"] or "wkb_geometry",
                    geometry_type=meta["geometry_type"],
                    crs="EPSG:4326",
                    layer_options={"SPATIAL_INDEX": "NO"},
                )
        with closing(sqlite3.connect(copy)) as database:
            ways = 0
            for layer, number in _WAY_NUMBERS.items():
                database.execute(f"CREATE INDEX {layer}_number ON {layer} ({number})")
                ways += database.execute(f"SELECT count(*) FROM {layer}").fetchone()[0]
        if not ways:
            list(relations(self.path))  # GDAL ends a damaged file quietly; this names the damage.
            raise InputError(
                f"{self.name} holds no ways with nodes; extract it whole and in order ('osmium sort')"
            )
        return copy

    def _geometries(self, where: str | None) -> Iterator[np.ndarray]:
        for layer in _WAY_NUMBERS:
            yield from (batch[0] for batch in batches(self.name, self._copy, layer=layer, where=where))

    @cached_property
    def _dense(self) -> bool:
        return len(read(self.name, self._copy, layer="lines", where=_BUILT, max_features=_DENSE)[0]) == _DENSE

    @cached_property
    def area(self) -> Area:
        """The declared box, or that of the data; ferry routes and borders may run far beyond a town."""
        area = self.declared or area_in_degrees(self._geometries(_BUILT if self._dense else None))
        assert area is not None
        return area

    def stage(self, shapes: Shapes) -> str:
        """Add everything that reaches the scene; returns a line for the summary."""
        census, wkt = Census(self.name), shapes.grid.wkt
        coast, buildings = [], np.empty((0, 2))
        for layer in _LAYERS:
            for batch in batches(self.name, self._copy, layer=layer):
                geometries, tags = _placed(batch, wkt)
                coast += [way for way, each in zip(geometries, tags, strict=True) if _is_coast(way, each)]
                built = shapely.bounds(geometries[[osm_tags.is_building(each) for each in tags]])
                buildings = np.concatenate([buildings, (built[:, :2] + built[:, 2:]) / 2])
                buildings = buildings[:: 1 + (len(buildings) > _SAMPLE)]
                near = np.flatnonzero(shapes.reaches(geometries, osm_tags.WIDEST_M))
                drawn = [each for row in near if (each := _drawn(geometries[row], tags[row], census, shapes))]
                shapes.add([geometry for geometry, _ in drawn], [look for _, look in drawn])

        extent = shapely.box(*self.area.to(wkt).bounds)
        frame = shapely.buffer(extent | shapes.box, 1.0).envelope
        self._stage_relations(shapes, census, (extent, frame, buildings))
        if coast:
            water, doubtful = shores.sea(coast, extent, frame, buildings)
            shapes.add(water, [osm_tags.WATER] * len(water))
            if doubtful:
                warn(
                    f"{self.name}: a broken or reversed coastline would put buildings in the sea, so that "
                    "water is left out; add `landcover`, or use a larger extract"
                )
        if self.declared:
            self.known = outline(self.declared, wkt)
        elif self._dense:
            hulls = [
                shapely.geometrycollections(project(each, DEGREES, wkt)).convex_hull
                for each in self._geometries(_BUILT)
            ]
            self.known = shapely.geometrycollections(hulls).convex_hull.buffer(_HULL_MARGIN_M)
        return census.report()

    def _stage_relations(self, shapes: Shapes, census: Census, land: tuple[Any, Any, np.ndarray]) -> None:
        every = (each._replace(tags={**each.tags, "area": "yes"}) for each in relations(self.path))
        wanted = (each for each in every if osm_tags.area_look(each.tags))
        while some := list(itertools.islice(wanted, 1000)):
            ways = self._ways({way for each in some for way in each.outer + each.inner}, shapes.grid.wkt)
            areas = np.array([self._inside(each, ways, land) for each in some], object)
            rows = np.flatnonzero(shapes.reaches(areas))
            shapes.add(
                areas[rows], [look for row in rows if (look := osm_tags.area_look(some[row].tags, census))]
            )

    def _ways(self, numbers: set[int], wkt: str) -> dict[int, Any]:
        found: dict[int, Any] = {}
        listed = ",".join(f"'{number}'" for number in numbers)
        for layer, column in _WAY_NUMBERS.items():
            batch = read(self.name, self._copy, layer=layer, where=f"{column} IN ({listed})")
            found.update(zip(map(int, batch[1][column]), _placed(batch, wkt)[0], strict=True))
        return {number: way for number, way in found.items() if way is not None}

    def _inside(self, relation: Relation, ways: dict[int, Any], land: tuple[Any, Any, np.ndarray]) -> Any:
        """What a relation encloses, as far as the extract holds its ways."""
        outer, inner = ([ways[way] for way in dict.fromkeys(each) if way in ways] for each in relation[1:])
        if not outer:
            return None
        rings, cut = shores.chains(outer)
        holes = _enclosed(list(itertools.chain(*shores.chains(inner)))) if inner else []
        if not (cut and osm_tags.is_water(relation.tags)):
            areas = _enclosed(rings + cut)
        else:
            areas = _enclosed(rings)
            islands = shapely.union_all(holes) - shapely.union_all(areas)
            water = shores.lake(cut, islands, *land)
            if water is None:
                name = relation.tags.get("name", "a lake or river")
                warn(
                    f"{self.name} cuts {name} and does not show which side of its shore is water, so it is "
                    "left out; use an extract with complete relations, or add `landcover`"
                )
            else:
                areas.append(water)
        # A hole belongs to the larger rings only: a smaller one inside it is an island in an island.
        return shapely.union_all(
            [area - shapely.union_all([h for h in holes if h.area < area.area]) for area in areas]
        )


def _placed(batch: Batch, wkt: str) -> tuple[np.ndarray, list[dict[str, str]]]:
    """Points and lines in the scene's CRS, with their tags."""
    geometries, fields = batch
    areas = shapely.get_type_id(geometries) == shapely.GeometryType.MULTIPOLYGON
    geometries[areas] = shapely.get_geometry(shapely.boundary(geometries[areas]), 0)
    tags: list[dict[str, str]] = [{} for _ in geometries]
    for key, values in fields.items():
        for row in np.flatnonzero(values.astype(bool)):
            tags[row][key] = values[row]
    for row in np.flatnonzero(areas):
        tags[row]["area"] = "yes"
    return project(geometries, DEGREES, wkt), tags


def _is_coast(way: Any, tags: osm_tags.Tags) -> bool:
    return tags.get("natural") == "coastline" and way is not None


def _drawn(geometry: Any, tags: osm_tags.Tags, census: Census, shapes: Shapes) -> tuple[Any, Look] | None:
    """The shape and look of a node or way. An area that the extract cuts is closed by a straight line."""
    points = shapely.get_coordinates(geometry)
    if len(points) > 2 and (
        look := osm_tags.area_look(tags, census if geometry.envelope.intersects(shapes.box) else None)
    ):
        return shapely.polygons(np.concatenate([points, points[:1]])), look
    look = osm_tags.line_look(tags)
    return (geometry, look) if look else None


def _enclosed(lines: list[Any]) -> list[Any]:
    rings = [shapely.get_coordinates(line) for line in lines]
    return list(repaired(np.array([shapely.Polygon(ring) for ring in rings if len(ring) > 2], object)))
