"""Building footprints from any vector file."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely

from lossmap.core.errors import InputError, some, unknown, warn
from lossmap.core.projection import Area, crs_of
from lossmap.inputs.geodata.files import METRES_PER, Fallbacks, members
from lossmap.inputs.geodata.osm_tags import is_airy, is_underground
from lossmap.inputs.geodata.shapes import Census, Look, Shapes, project
from lossmap.inputs.geodata.vectors import area_in_degrees, batches, reading

_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".gml")
_HEIGHTS = ("height", "height_m", "building_height", "height_ft")
_LEVELS = ("building_levels", "levels", "num_floors", "floors", "storeys", "stories")
_TAGS = ("building", "building_part", "kind", "amenity", "parking", "wall", "location", "layer")
_POLYGONS = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)


def _plain(field: str) -> str:
    return re.sub(r"[\W_]+", "_", field.lower()).strip("_")


class Footprints:
    """One layer of building outlines."""

    def __init__(
        self, name: str, address: str, layer: str | None, field: str | None, fallbacks: Fallbacks
    ) -> None:
        self.name, self.address = name, address
        with reading(name):
            self.layer = self._choose_layer(layer)
            info = pyogrio.read_info(address, layer=self.layer, force_total_bounds=True)
        if info["driver"] == "OSM":
            raise InputError(f"{name} is an OpenStreetMap extract; give it with `osm`")
        if (
            not info["features"]
            or info["total_bounds"] is None
            or not np.isfinite(info["total_bounds"]).all()
        ):
            raise InputError(f"{name} holds no footprints; check the export that made it")
        self.area = fallbacks.place(name, info["crs"], Area(*info["total_bounds"]))
        if crs_of(self.area.wkt).is_geographic and self.area.east - self.area.west > 180:
            pieces = (geometries for geometries, _ in batches(name, address, layer=self.layer, columns=[]))
            self.area = area_in_degrees(pieces, self.area.wkt) or self.area
        self._choose_fields(list(info["fields"]), field, fallbacks)

    def _choose_layer(self, wanted: str | None) -> str:
        layers = dict(pyogrio.list_layers(self.address).tolist())
        if wanted is not None:
            if wanted not in layers:
                raise InputError(f"{self.name}: {unknown('layer', wanted, layers)}")
            return wanted
        fit = [name for name, kind in layers.items() if re.search("Polygon|Unknown|Collection", kind or "")]
        if not fit:
            raise InputError(
                f"{self.name} holds no polygons; footprints must be outlines, not points or lines"
            )
        if len(fit) > 1 and "multipolygons" not in fit:
            raise InputError(f"{self.name} has the layers {some(fit)}; choose one with `buildings_layer`")
        return fit[0] if len(fit) == 1 else "multipolygons"

    def _choose_fields(self, fields: list[str], wanted: str | None, fallbacks: Fallbacks) -> None:
        by_plain = {_plain(field): field for field in fields}

        def first(names: Iterable[str]) -> str | None:
            return next((by_plain[name] for name in names if name in by_plain), None)

        self.height, self.levels = first(_HEIGHTS), first(_LEVELS)
        self.tags = {name.replace("_", ":"): by_plain[name] for name in _TAGS if name in by_plain}
        if wanted is not None:
            chosen = wanted if wanted in fields else first([_plain(wanted)])
            if chosen is None:
                raise InputError(f"{self.name}: {unknown('field', wanted, fields)}")
            self.height, self.levels = (None, chosen) if _plain(chosen) in _LEVELS else (chosen, self.levels)
        elif not (self.height or self.levels):
            choice = f"name one of {some(fields, 20)} with `height_field`" if fields else "it has no fields"
            warn(f"{self.name} has no field called height or levels, so all heights are assumed; {choice}")
        unit = _plain(self.height or "_m").rpartition("_")[2].replace("feet", "ft")
        self.unit_m = METRES_PER.get(unit) or fallbacks.metres_per_unit(self.name, self.area.wkt)

    def stage(self, shapes: Shapes) -> str:
        """Add the buildings that reach the scene; returns a line for the summary."""
        census, skipped = Census(self.name, self.unit_m, precedence=1), 0
        columns = [field for field in {self.height, self.levels, *self.tags.values()} if field]
        selection = {"layer": self.layer, "columns": columns, "bbox": self._filter(shapes)}
        for geometries, fields in batches(self.name, self.address, **selection):
            for row in np.flatnonzero(
                shapely.get_type_id(geometries) == shapely.GeometryType.GEOMETRYCOLLECTION
            ):
                parts = shapely.get_parts(shapely.get_parts(geometries[row]))
                geometries[row] = shapely.multipolygons(parts[np.isin(shapely.get_type_id(parts), _POLYGONS)])
            usable = np.isin(shapely.get_type_id(geometries), _POLYGONS)
            skipped += int((~usable).sum())
            placed = project(geometries, self.area.wkt, shapes.grid.wkt)
            rows = np.flatnonzero(usable & shapes.reaches(placed)).tolist()
            looks = {row: look for row in rows if (look := self._look(census, fields, row))}
            shapes.add(placed[list(looks)], list(looks.values()))
        if skipped and not census.counts:
            raise InputError(
                f"{self.name} holds no polygons; footprints must be outlines, not points or lines"
            )
        if skipped:
            warn(f"{self.name}: {skipped:,} features are no polygons and were left out")
        return census.report()

    def _look(self, census: Census, fields: dict[Any, np.ndarray], row: int) -> Look | None:
        tags = {tag: text for tag, field in self.tags.items() if isinstance(text := fields[field][row], str)}
        if is_underground(tags):
            return None
        height, levels = (fields[field][row] if field else None for field in (self.height, self.levels))
        part = tags.get("kind") == "building_part" or tags.get("building:part", "no") not in ("no", "")
        return census.building(height, levels, part=part, airy=is_airy(tags))

    def _filter(self, shapes: Shapes) -> tuple[float, ...] | None:
        """The scene's box in the file's CRS, where one box can say it and it leaves something out."""
        west, south, east, north = shapes.grid.bounds
        box = Area(west - 100, south - 100, east + 100, north + 100, shapes.grid.wkt).to(self.area.wkt)
        wraps = crs_of(box.wkt).is_geographic and max(box.east, self.area.east) > 180
        if wraps or box.intersection(self.area) == self.area or not np.isfinite(box.bounds).all():
            return None
        return box.bounds


def open_footprints(
    path: str | Path, layer: str | None, field: str | None, fallbacks: Fallbacks
) -> Footprints:
    """The footprints in a file, or in one file of a zip archive, which ``layer`` then names."""
    found = members(path, _SUFFIXES)
    if len(found) > 1:
        by_stem = {Path(name).stem: (name, address) for name, address in found}
        if layer not in by_stem:
            raise InputError(f"{path} has the layers {some(by_stem, 20)}; choose one with `buildings_layer`")
        return Footprints(*by_stem[layer], None, field, fallbacks)
    return Footprints(*found[0], layer, field, fallbacks)
