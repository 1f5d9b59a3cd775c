"""One step of a packet of rays, and the features that cells then read from them."""

from typing import Any, NamedTuple

from lossmap.kernels import rows
from lossmap.kernels.jit import inline
from lossmap.kernels.rays import ladders, state
from lossmap.kernels.rows import Link, is_built
from lossmap.kernels.simd.functions import anywhere, maximum, minimum, sqrt, where
from lossmap.kernels.simd.lanes import Real, Truth
from lossmap.kernels.simd.memory import from_bits, splat, to_bits
from lossmap.kernels.simd.packets import Packet, add, get, put, write


class Row(NamedTuple):
    """What all rays share in one row of a cone."""

    number: int
    t: float  # Distance from the mast along the cone's axis, in cells.
    needs: int
    canopy: int
    merging: int
    rungs: int


@inline
def pack(cover: Any, height: Real) -> Real:
    """Cover in the three lowest bits of the height, so that one load or transpose moves both."""
    return from_bits(to_bits(height) & -8 | cover)


@inline
def unpack(cell: Real) -> tuple[Any, Real]:
    """Cover and height of packed cells."""
    return to_bits(cell) & 7, from_bits(to_bits(cell) & -8)


@inline
def _average(rays: Packet, total: int, cells: int, mean: int, counted: Truth, outdoors: Truth, value: Real) -> None:
    put(rays, mean, outdoors, add(rays, total, counted, value) / maximum(add(rays, cells, counted, 1.0), 1.0))


@inline
def _cast_shadow(
    rays: Packet, outdoors: Truth, blocks: Truth, top: Real, ray: Real, t: float, metres: Real
) -> None:
    """The building edge, from three roofs: the mast's horizon, the receiver's, and a tall one between."""
    behind = t + rows.STREET_M / metres
    horizon, horizon_at = get(rays, state.ROOF_HORIZON), get(rays, state.ROOF_HORIZON_AT)
    tower, tower_at = get(rays, state.TOWER), get(rays, state.TOWER_AT)
    screen, screen_at = get(rays, state.SCREEN), get(rays, state.SCREEN_AT)
    first, middle, last = (horizon - ray) * horizon_at, (tower - ray) * tower_at, (screen - ray) * screen_at
    near = last / (behind - screen_at)
    seen = maximum(maximum(first / (behind - horizon_at), middle / (behind - tower_at)), maximum(near, 0.0))
    above = maximum(horizon - maximum(ray, get(rays, state.GROUND_HORIZON)), 0.0)
    put(rays, state.BUILDING_NU, outdoors, sqrt(above * seen * (2.0 * t) / metres))
    put(rays, state.OBSTRUCTION, outdoors, maximum(maximum(first, middle), maximum(last, 0.0)))
    newer = blocks & ((top - ray) * metres * (t / rows.STREET_M) > near)
    kept = newer & ((last > middle) | (tower_at == horizon_at))
    put(rays, state.TOWER, kept, screen)
    put(rays, state.TOWER_AT, kept, screen_at)
    put(rays, state.SCREEN, newer, top)
    put(rays, state.SCREEN_AT, newer, t)
    put(rays, state.ROOF_HORIZON_AT, blocks & (top > horizon), t)


@inline
def _fade(rays: Packet, row: int, active: Truth, outdoors: Truth, present: Truth, weight: Real) -> None:
    share = add(rays, row, active, (where(present, 1.0, 0.0) - get(rays, row)) * weight)
    put(rays, row + 1, outdoors, share)


@inline
def _pass_canopy(
    rays: Packet, row: Row, active: Truth, outdoors: Truth, tree: Truth, top: Real, ray: Real
) -> None:
    wooded = active & (get(rays, state.TREE_CELLS) > 0.0)
    if anywhere(wooded | tree):
        if anywhere(tree & ~wooded):
            ladders.clear_canopy(rays, tree & ~wooded, row.canopy)
        depth = ladders.canopy_rows(rays, wooded & outdoors, row.canopy, ray, row.rungs)
        put(rays, state.CANOPY_DEPTH, outdoors, depth + where(tree & (top > ray), 0.5, 0.0))
        ladders.remember_canopy(rays, wooded | tree, row.canopy, tree, top, row.merging)


@inline
def step(
    rays: Packet,
    active: Truth,
    row: Row,
    link: Link,
    cell: Real,
    ground: Real,
    lean: Real,
    squared_metres: Real,
) -> None:
    """Advance the active rays into their cells of this row.

    ``ground`` is NaN where unknown, and ``squared_metres`` is the square of each ray's length per row.
    """
    t, needs = row.t, row.needs
    cover, height = unpack(cell)
    built, tree = active & is_built(cover), active & (cover == rows.TREE)
    inside = get(rays, state.INSIDE)
    own = built & (inside < 0.0) & (height <= link.own_roof_m)
    blocks = built & ~own
    indoors = blocks & (height > link.rx_height_m)
    outdoors = active & ~indoors
    put(rays, state.VISITED, active, row.number)
    put(rays, state.INSIDE, active & ~own, where(indoors, maximum(inside, 0.0) + 1.0, 0.0))
    airy = (cover == rows.AIRY) & (height > link.tx_height_m)
    height = where(airy, minimum(height, link.airy_height_m), height)

    known, level = active, squared_metres * (t * t / (-2.0 * rows.EARTH_RADIUS_M)) - link.tx_height_m
    if needs & rows.HILLS:
        known = active & (ground == ground)
        rise = put(rays, state.RISE, known, ground - link.ground_m)
        put(rays, state.HELD_RISE, outdoors, rise)
        level += rise
    foot, top, ray = level * (1.0 / t), (level + height) * (1.0 / t), (level + link.rx_height_m) * (1.0 / t)

    if needs & rows.ROOFS:
        _average(rays, state.ROOF_SUM, state.ROOF_CELLS, state.ROOF_HEIGHT, indoors, outdoors, height)
    leaving = outdoors & (inside > 0.0)
    if needs & rows.COUNT:
        add(rays, state.BUILDINGS, leaving, 1.0)
    if needs & rows.LAST:
        put(rays, state.LAST_ROOF, leaving, put(rays, state.PREVIOUS_ROOF, indoors, height))
        put(rays, state.LAST_EDGE, leaving, t - 0.5)
    if needs & rows.SHADOW:
        metres = sqrt(squared_metres)
        _cast_shadow(rays, outdoors, blocks, top, ray, t, metres)
        weight = metres / (metres + rows.NEARBY_M)
        _fade(rays, state.BUILT_SHARE, active, outdoors, indoors, weight)
        _fade(rays, state.WATER_SHARE, active, outdoors, cover == rows.WATER, weight)
    if needs & rows.TERRAIN:
        put(
            rays,
            state.TERRAIN_NU,
            outdoors,
            ladders.terrain_nu(rays, active, ray, t, sqrt(squared_metres), row.rungs),
        )
        ladders.remember_ground(rays, active, foot, lean, ray, t, row.merging)
        put(rays, state.GROUND_HORIZON_AT, active & (foot > get(rays, state.GROUND_HORIZON)), t)
    if needs & rows.CANOPY:
        _pass_canopy(rays, row, active, outdoors, tree, top, maximum(ray, get(rays, state.GROUND_HORIZON)))
    if needs & rows.LAYER:
        capped = minimum(height, max(link.tx_height_m, link.rx_height_m))
        _average(rays, state.LAYER_SUM, state.LAYER_CELLS, state.LAYER_HEIGHT, indoors | tree, outdoors, capped)
        add(rays, state.STANDS, tree, 1.0 - get(rays, state.IN_STAND))
        put(rays, state.IN_STAND, active, where(tree, 1.0, 0.0))
    if needs & (rows.LENGTHS | rows.CANOPY) and anywhere(tree):
        add(rays, state.TREE_CELLS, tree, 1.0)
    if needs & rows.LENGTHS:
        add(rays, state.BUILDING_CELLS, built, 1.0)
        for code in (rows.ROAD, rows.PLAIN, rows.WATER):
            add(rays, code, active & (cover == code), 1.0)
    if needs & rows.GAPS:
        add(rays, state.KNOWN_CELLS, known & (cover != rows.NO_DATA), 1.0)

    if needs & rows.HILLS:
        put(rays, state.GROUND_HORIZON_LEAN, active & (foot > get(rays, state.GROUND_HORIZON)), lean)
    hills = put(rays, state.GROUND_HORIZON, active, maximum(get(rays, state.GROUND_HORIZON), foot))
    before = get(rays, state.ROOF_HORIZON)
    roofs = put(rays, state.ROOF_HORIZON, blocks, maximum(before, top))
    put(rays, state.CLEAR, outdoors, where(ray >= maximum(hills, before), 1.0, 0.0))
    if needs & rows.SIGHTS:
        put(rays, state.SIGHT, active, where(ray >= maximum(hills, roofs), 1.0, 0.0))


@inline
def _write_lengths(rays: Packet, table: Packet, row: Row, link: Link, cover: Any, metres: Real) -> None:
    """The mast's cell counts up to its edge, and the receiver's up to its centre."""
    first, rest = row.t - row.number + 0.5, splat(row.t)
    own = rows.BUILDING if link.cover == rows.AIRY else int(link.cover)
    for code in range(rows.BUILDING, rows.WATER + 1):
        last = is_built(cover) if code == rows.BUILDING else cover == code
        cells = get(rays, code) - where(last, 0.5, 0.0) + (first if code == own else 0.0)
        write(table, code, cells * metres)
        rest -= cells
    write(table, rows.NO_DATA_LENGTH, where(rest > 0.01, rest * metres, 0.0))


@inline
def describe(rays: Packet, table: Packet, row: Row, link: Link, cover: Any, distance: Real) -> None:
    """Write the path features of cells, given the state of the ray in each."""
    needs, metres = row.needs, distance * (1.0 / row.t)
    inside = maximum(get(rays, state.INSIDE), 0.0)
    outdoor = where(inside >= row.number, 0.0, distance - inside * metres)
    write(table, rows.OUTDOOR_DISTANCE, outdoor)
    write(table, rows.OUTDOOR_SIGHT, get(rays, state.CLEAR))
    rise = get(rays, state.HELD_RISE) if needs & rows.HILLS else splat(0.0)
    write(table, rows.TX_HEIGHT, link.tx_height_m - minimum(rise, 0.0))
    if needs & rows.SIGHTS:
        write(table, rows.SIGHT, get(rays, state.SIGHT))
    if needs & rows.LENGTHS:
        _write_lengths(rays, table, row, link, cover, metres)
    if needs & rows.GAPS:
        write(table, rows.UNKNOWN, where(get(rays, state.KNOWN_CELLS) < row.number, 1.0, link.unknown))
    if needs & rows.ROOFS:
        write(table, rows.ROOF_HEIGHT, get(rays, state.ROOF_HEIGHT))
    if needs & rows.COUNT:
        write(table, rows.BUILDINGS, get(rays, state.BUILDINGS))
        write(table, rows.SPACING, outdoor / maximum(get(rays, state.BUILDINGS), 1.0))
    if needs & rows.LAST:
        write(table, rows.LAST_ROOF, get(rays, state.LAST_ROOF))
        write(table, rows.LAST_ROOF_DISTANCE, outdoor - get(rays, state.LAST_EDGE) * metres)
    if needs & rows.LAYER:
        obstacles = get(rays, state.BUILDINGS) + get(rays, state.STANDS)
        write(table, rows.OBSTACLE_DENSITY, 1000.0 * obstacles / maximum(outdoor, 1.0))
        write(table, rows.LAYER_HEIGHT, get(rays, state.LAYER_HEIGHT))
    if needs & rows.SHADOW:
        write(table, rows.OBSTRUCTION, get(rays, state.OBSTRUCTION))
        write(table, rows.BUILDING_NU, get(rays, state.BUILDING_NU))
        write(table, rows.BUILT_SHARE, get(rays, state.HELD_BUILT_SHARE))
        write(table, rows.WATER_SHARE, get(rays, state.HELD_WATER_SHARE))
    if needs & rows.CANOPY:
        write(table, rows.CANOPY_DEPTH, get(rays, state.CANOPY_DEPTH) * metres)
    if needs & rows.TERRAIN:
        write(table, rows.TERRAIN_NU, get(rays, state.TERRAIN_NU))
