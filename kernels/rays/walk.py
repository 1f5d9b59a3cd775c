"""The exact walk: each receiver's own profile, measured in float64. It is the sweep's reference.

A path takes one sample in each row (or column, whichever it crosses more of): the cell nearest to
the straight line. Ground is interpolated between cells, as steps in it would cast false shadows.
"""

import math
from typing import Any

import numpy as np
from numba import types

from lossmap.kernels import classes, rows
from lossmap.kernels.jit import fills, inline, kernel, reads
from lossmap.kernels.rows import CELL, LINK, RASTERS, Link, is_built

# Rows of a profile. Sample 0 is the mast. Ground is relative to the mast's, on the curved earth.
AT, LENGTH, COVER, HEIGHT, GROUND, BULGE, IN_SCENE, GROUND_KNOWN, PROFILE_ROWS = range(9)


@inline
def _ground_at(terrain: np.ndarray, row: int, col: int, down: float, right: float) -> float:
    """Bilinear ground at a small offset from a cell; unknown neighbours count as the cell itself."""
    here = float(terrain[row + 1, col + 1])
    other_row, other_col = row + (2 if down > 0 else 0), col + (2 if right > 0 else 0)
    ground = here
    for at_row, at_col, weight in (
        (other_row, col + 1, abs(down) * (1.0 - abs(right))),
        (row + 1, other_col, abs(right) * (1.0 - abs(down))),
        (other_row, other_col, abs(down * right)),
    ):
        if weight > 0.0 and not math.isnan(terrain[at_row, at_col]):
            ground += weight * (terrain[at_row, at_col] - here)
    return ground


@inline
def _trace(rasters: Any, mast: Any, link: Link, down: float, right: float, profile: np.ndarray) -> int:
    """Fill the profile to a receiver so many cells from the centre of the mast's cell; return its size."""
    cover, height, terrain = rasters
    dy, dx = down - link.row_offset, right - link.col_offset
    steep = abs(dy) >= abs(dx)
    run, end = (dy, down) if steep else (dx, right)
    offset = link.row_offset if steep else link.col_offset
    sign = 1.0 if run >= 0.0 else -1.0
    steps = max(int(sign * math.floor(end + 0.5)), 1)
    span = max(abs(run), 1e-9)
    metres = max(math.hypot(dx, dy), 1e-9) * link.cell_m / span
    profile[:, 0] = 0.0
    profile[COVER, 0], profile[GROUND_KNOWN, 0] = link.cover, 1.0 - link.unknown
    profile[LENGTH, 0] = reached = min(0.5 - sign * offset, span) * metres
    rise = 0.0
    for step in range(1, steps + 1):
        t = step - sign * offset
        if step == steps:
            t, y, x = span, down, right
            row, col = math.floor(y + 0.5), math.floor(x + 0.5)
        else:
            y = sign * step if steep else link.row_offset + dy * t / span
            x = link.col_offset + dx * t / span if steep else sign * step
            row, col = int(np.rint(y)), int(np.rint(x))
        y, x, row, col = y - row, x - col, row + mast[0], col + mast[1]
        inside = 0 <= row < cover.shape[0] and 0 <= col < cover.shape[1]
        known = inside
        if inside and terrain.size:
            ground = _ground_at(terrain, row, col, y, x)
            known = not math.isnan(ground)
            rise = ground - link.ground_m if known else rise  # Unknown ground continues level.
        edge = (span if step == steps else t + 0.5) * metres
        profile[AT, step], profile[LENGTH, step] = t * metres, edge - reached
        profile[COVER, step] = cover[row, col] if inside else classes.NO_DATA
        profile[HEIGHT, step] = height[row, col] if inside else 0.0
        profile[BULGE, step] = (t * metres) ** 2 / (2.0 * rows.EARTH_RADIUS_M)
        profile[GROUND, step] = rise - profile[BULGE, step]
        profile[IN_SCENE, step], profile[GROUND_KNOWN, step] = inside, known
        reached = edge
    return steps + 1


@inline
def _roof(profile: np.ndarray, k: int, link: Link) -> float:
    height = profile[HEIGHT, k]
    if profile[COVER, k] == classes.AIRY and height > link.tx_height_m:
        return min(height, link.airy_height_m)
    return height


@inline
def _encloses(profile: np.ndarray, k: int, link: Link) -> bool:
    return is_built(profile[COVER, k]) and profile[HEIGHT, k] > link.rx_height_m


@inline
def _ray_slope(profile: np.ndarray, k: int, link: Link) -> float:
    return (profile[GROUND, k] + link.rx_height_m - link.tx_height_m) / max(profile[AT, k], 1e-9)


@inline
def _effective_height(profile: np.ndarray, k: int, link: Link) -> float:
    return link.tx_height_m + max(-profile[GROUND, k] - profile[BULGE, k], 0.0)


@inline
def _measure_whole_path(profile: np.ndarray, size: int, beyond: int, link: Link, out: np.ndarray) -> None:
    last = size - 1
    slope, clear = _ray_slope(profile, last, link), True
    for k in range(size):
        cover = int(profile[COVER, k])
        row = classes.BUILDING if cover == classes.AIRY else cover
        out[rows.NO_DATA_LENGTH if cover == classes.NO_DATA else row] += profile[LENGTH, k]
        if cover == classes.NO_DATA or not profile[GROUND_KNOWN, k]:
            out[rows.UNKNOWN] = 1.0
        top = profile[GROUND, k] + (_roof(profile, k, link) if k >= beyond and is_built(cover) else 0.0)
        if profile[IN_SCENE, k] and top > link.tx_height_m + slope * profile[AT, k]:
            clear = False
    out[rows.OWN_TX_HEIGHT] = _effective_height(profile, last, link)
    out[rows.DISTANCE], out[rows.SIGHT] = profile[AT, last], clear
    out[rows.COVER], out[rows.INDOORS] = profile[COVER, last], _encloses(profile, last, link)


@inline
def _measure_clutter(profile: np.ndarray, end: int, beyond: int, link: Link, out: np.ndarray) -> None:
    distance, slope = profile[AT, end], _ray_slope(profile, end, link)
    for k in range(1, end):  # Behind a hill, the ray is the one that grazes it.
        if profile[IN_SCENE, k]:
            slope = max(slope, (profile[GROUND, k] - link.tx_height_m) / profile[AT, k])
    cap = max(link.tx_height_m, link.rx_height_m)
    roofs = cells = buildings = stands = layer = trees = edge = built = water = 0.0
    for k in range(1, end + 1):
        indoors = k >= beyond and _encloses(profile, k, link)
        if indoors:
            roof = _roof(profile, k, link)
            roofs, cells, layer = roofs + roof, cells + 1.0, layer + min(roof, cap)
            if not _encloses(profile, k + 1, link):
                buildings, out[rows.LAST_ROOF] = buildings + 1.0, roof
                edge = profile[AT, k] + profile[LENGTH, k] / 2.0
        if profile[COVER, k] == classes.TREE:
            trees, layer = trees + 1.0, layer + min(profile[HEIGHT, k], cap)
            stands += k == 1 or profile[COVER, k - 1] != classes.TREE
            if link.tx_height_m + slope * profile[AT, k] < profile[GROUND, k] + profile[HEIGHT, k]:
                out[rows.CANOPY_DEPTH] += profile[LENGTH, k]
        step = profile[LENGTH, 1]
        weight = step / (step + rows.NEARBY_M)
        built += (indoors - built) * weight
        water += ((profile[COVER, k] == classes.WATER) - water) * weight
    out[rows.ROOF_HEIGHT], out[rows.BUILDINGS] = roofs / max(cells, 1.0), buildings
    out[rows.SPACING], out[rows.LAST_ROOF_DISTANCE] = distance / max(buildings, 1.0), distance - edge
    out[rows.OBSTACLE_DENSITY] = 1000.0 * (buildings + stands) / max(distance, 1.0)
    out[rows.LAYER_HEIGHT] = layer / max(cells + trees, 1.0)
    out[rows.BUILT_SHARE], out[rows.WATER_SHARE] = built, water


@inline
def _measure_edges(profile: np.ndarray, end: int, beyond: int, link: Link, out: np.ndarray) -> None:
    """Bullington's equivalent edge has nu^2 = 2 d a b / wavelength.

    There, a and b are the angles above the direct ray at which the two ends see their horizons.
    """
    distance, slope = profile[AT, end], _ray_slope(profile, end, link)
    ground_a = ground_b = roof_a = roof_b = clearance = -np.inf
    for k in range(1, end):
        if not profile[IN_SCENE, k]:
            continue
        above = profile[GROUND, k] - link.tx_height_m - slope * profile[AT, k]
        from_tx, from_rx = 1.0 / profile[AT, k], 1.0 / (distance - profile[AT, k])
        ground_a, ground_b = max(ground_a, above * from_tx), max(ground_b, above * from_rx)
        clearance = max(clearance, above * abs(above) * from_tx * from_rx)
        if k >= beyond and is_built(profile[COVER, k]):
            above += _roof(profile, k, link)
            roof_a, roof_b = (
                max(roof_a, above * from_tx),
                max(roof_b, above / (distance - profile[AT, k] + rows.STREET_M)),
            )
            out[rows.OBSTRUCTION] = max(out[rows.OBSTRUCTION], above)
    out[rows.OUTDOOR_SIGHT] = max(ground_a, roof_a) <= 0.0
    if ground_a > 0.0:
        out[rows.TERRAIN_NU] = math.sqrt(2.0 * distance * ground_a * ground_b)
    else:
        out[rows.TERRAIN_NU] = max(-math.sqrt(-2.0 * max(distance, 1e-9) * clearance), rows.LOWEST_NU)
    roof_a -= max(ground_a, 0.0)  # What a hill hides casts no further shadow.
    if roof_a > 0.0:
        out[rows.BUILDING_NU] = math.sqrt(2.0 * distance * roof_a * roof_b)


@kernel(*RASTERS, CELL, LINK, reads(types.float64, 2), fills(types.float64, 2), fills(types.float64, 2))
def walk(
    cover: np.ndarray,
    height: np.ndarray,
    terrain: np.ndarray,
    mast: tuple[int, int],
    link: Link,
    receivers: np.ndarray,
    profile: np.ndarray,
    features: np.ndarray,
) -> int:
    """Add each receiver's features to its zeroed row of ``features``.

    ``mast`` is the mast's cell in the rasters. ``receivers`` holds rows and columns counted from that
    cell's centre. ``profile`` keeps the last receiver's samples, whose number is returned.
    """
    size = 0
    for index in range(receivers.shape[0]):
        size = _trace((cover, height, terrain), mast, link, receivers[index, 0], receivers[index, 1], profile)
        beyond = 1  # The first sample that is past the mast's own building.
        while (
            beyond < size and is_built(profile[COVER, beyond]) and profile[HEIGHT, beyond] <= link.own_roof_m
        ):
            beyond += 1
        end = size - 1  # The last sample that is outdoors.
        while end >= beyond and _encloses(profile, end, link):
            end -= 1
        out = features[index]
        _measure_whole_path(profile, size, beyond, link, out)
        _measure_clutter(profile, end, beyond, link, out)
        _measure_edges(profile, end, beyond, link, out)
        out[rows.OUTDOOR_DISTANCE], out[rows.TX_GROUND] = profile[AT, end], link.ground_m
        out[rows.RX_GROUND] = link.ground_m + profile[GROUND, size - 1] + profile[BULGE, size - 1]
        out[rows.TX_HEIGHT] = _effective_height(profile, end, link)
    return size
