"""One step of a packet of rays.

``step`` does what is cheap, and leaves a sample for ``cast_shadow``, ``pass_ground`` and ``pass_canopy``.
Those run as loops of their own, in which the processor can overlap the long waits of several packets.
"""

import math
from typing import Any, NamedTuple

from lossmap.kernels import classes, rows
from lossmap.kernels.jit import inline
from lossmap.kernels.rays import ladders, state
from lossmap.kernels.rows import Link, is_built
from lossmap.kernels.simd.functions import anywhere, maximum, minimum, sqrt, where
from lossmap.kernels.simd.lanes import Real, Truth
from lossmap.kernels.simd.memory import from_bits, to_bits, to_floats
from lossmap.kernels.simd.packets import Packet, add, get, put, write

# Rows of a sample. Its kind is one of the four below.
KIND, COVER, FOOT, TOP, RAY, LEAN, SQUARED_METRES, SAMPLE_ROWS = range(8)
IDLE, OPEN, LOW_ROOF, INDOORS = range(4)


class Row(NamedTuple):
    """What all rays share in one row of a cone."""

    number: int
    t: float  # Distance from the mast along the cone's axis, in cells.
    needs: int
    canopy: int
    merging: int  # Of the ground's ladder.
    rungs: int
    canopy_merging: int  # -1 where that ladder stands still.
    canopy_rungs: int


@inline
def row_of(number: int, along: float, cell_m: float, layout: state.Layout) -> Row:
    """The row of this number, for a mast so far from the centre of its cell."""
    batches, waiting = divmod(number, ladders.canopy_batch(cell_m))
    merging, rungs = ladders.schedule(max(batches, 1))
    ground, canopy = ladders.schedule(number), (-1 if waiting else merging, rungs)
    return Row(number, number - along, layout.needs, layout.canopy, *ground, *canopy)


@inline
def pack(cover: Any, height: Real) -> Real:
    """Cover in the three lowest bits of the height, so that one load or transpose moves both."""
    return from_bits(to_bits(height) & -8 | cover)


@inline
def unpack(cell: Real) -> tuple[Any, Real]:
    """Cover and height of packed cells."""
    return to_bits(cell) & 7, from_bits(to_bits(cell) & -8)


@inline
def _average(
    rays: Packet, total: int, cells: int, mean: int, counted: Truth, outdoors: Truth, value: Real
) -> None:
    put(rays, mean, outdoors, add(rays, total, counted, value) / maximum(add(rays, cells, counted, 1.0), 1.0))


@inline
def _raise_horizon(rays: Packet, active: Truth, row: Row, foot: Real, lean: Real) -> None:
    higher = active & (foot > get(rays, state.GROUND_HORIZON))
    put(rays, state.GROUND_HORIZON, higher, foot)
    if row.needs & rows.HILLS:
        put(rays, state.GROUND_HORIZON_LEAN, higher, lean)
    if row.needs & rows.TERRAIN:
        put(rays, state.GROUND_HORIZON_AT, higher, row.t)


@inline
def _count(
    rays: Packet,
    active: Truth,
    indoors: Truth,
    leaving: Truth,
    row: Row,
    link: Link,
    cover: Any,
    height: Real,
) -> None:
    """The running sums over the cells crossed."""
    needs, outdoors, tree = row.needs, active & ~indoors, active & (cover == classes.TREE)
    if needs & rows.ROOFS:
        _average(rays, state.ROOF_SUM, state.ROOF_CELLS, state.ROOF_HEIGHT, indoors, outdoors, height)
    if needs & rows.COUNT:
        add(rays, state.BUILDINGS, leaving, 1.0)
    if needs & rows.LAST:
        put(rays, state.LAST_ROOF, leaving, put(rays, state.PREVIOUS_ROOF, indoors, height))
        put(rays, state.LAST_EDGE, leaving, row.t - 0.5)
    if needs & rows.LAYER:
        capped = minimum(height, max(link.tx_height_m, link.rx_height_m))
        _average(
            rays, state.LAYER_SUM, state.LAYER_CELLS, state.LAYER_HEIGHT, indoors | tree, outdoors, capped
        )
        add(rays, state.STANDS, tree, 1.0 - get(rays, state.IN_STAND))
        put(rays, state.IN_STAND, active, where(tree, 1.0, 0.0))
    if needs & (rows.LENGTHS | rows.CANOPY):
        add(rays, state.TREE_CELLS, tree, 1.0)
    if needs & rows.LENGTHS:
        add(rays, state.BUILDING_CELLS, active & is_built(cover), 1.0)
        for code in (classes.ROAD, classes.PLAIN, classes.WATER):
            add(rays, code, active & (cover == code), 1.0)


@inline
def has_met_trees(rays: Packet) -> bool:
    """Whether ``pass_canopy`` has anything to do."""
    return anywhere(get(rays, state.TREE_CELLS) > 0.0)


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
    sample: Packet,
) -> None:
    """Advance the active rays into their cells of this row.

    ``ground`` is NaN where unknown, and ``squared_metres`` is the square of each ray's length per row.
    """
    t, needs = row.t, row.needs
    cover, height = unpack(cell)
    built, inside = active & is_built(cover), get(rays, state.INSIDE)
    own = built & (inside < 0.0) & (height <= link.own_roof_m)
    blocks = built & ~own
    indoors = blocks & (height > link.rx_height_m)
    outdoors = active & ~indoors
    put(rays, state.VISITED, active, row.number)
    put(rays, state.INSIDE, active & ~own, where(indoors, maximum(inside, 0.0) + 1.0, 0.0))
    if link.airy_height_m < math.inf:
        airy = (cover == classes.AIRY) & (height > link.tx_height_m)
        height = where(airy, minimum(height, link.airy_height_m), height)
    _count(rays, active, indoors, outdoors & (inside > 0.0), row, link, cover, height)

    known, level = active, squared_metres * (t * t / (-2.0 * rows.EARTH_RADIUS_M)) - link.tx_height_m
    if needs & rows.HILLS:
        known = active & (ground == ground)
        rise = put(rays, state.RISE, known, ground - link.ground_m)
        put(rays, state.HELD_RISE, outdoors, rise)
        level += rise
    if needs & rows.GAPS:
        add(rays, state.KNOWN_CELLS, known & (cover != classes.NO_DATA), 1.0)

    foot, top, ray = level * (1.0 / t), (level + height) * (1.0 / t), (level + link.rx_height_m) * (1.0 / t)
    hills, before = get(rays, state.GROUND_HORIZON), get(rays, state.ROOF_HORIZON)
    higher = blocks & (top > before)
    roofs = put(rays, state.ROOF_HORIZON, higher, top)
    if needs & rows.CLEAR:
        put(rays, state.CLEAR, outdoors, where(ray >= maximum(hills, before), 1.0, 0.0))
    if needs & rows.SIGHTS:
        put(rays, state.SIGHT, active, where(ray >= maximum(hills, roofs), 1.0, 0.0))
    if needs & rows.SHADOW:
        put(rays, state.ROOF_HORIZON_AT, higher, t)
    if not needs & rows.TERRAIN:
        _raise_horizon(rays, active, row, foot, lean)
    if needs & (rows.SHADOW | rows.TERRAIN) or (needs & rows.CANOPY and has_met_trees(rays)):
        write(sample, KIND, where(indoors, INDOORS, where(blocks, LOW_ROOF, where(active, OPEN, IDLE))))
        for place, value in enumerate((to_floats(cover), foot, top, ray, lean, squared_metres)):
            write(sample, COVER + place, value)


@inline
def _masks(sample: Packet) -> tuple[Truth, Truth]:
    """Which rays are active, and which of those outdoors."""
    kind = get(sample, KIND)
    return kind != IDLE, (kind != IDLE) & (kind != INDOORS)


@inline
def _fade(rays: Packet, row: int, active: Truth, outdoors: Truth, present: Truth, weight: Real) -> None:
    share = add(rays, row, active, (where(present, 1.0, 0.0) - get(rays, row)) * weight)
    put(rays, row + 1, outdoors, share)


@inline
def cast_shadow(rays: Packet, row: Row, sample: Packet) -> None:
    """The building edge, from three roofs: the mast's horizon, the receiver's, and a tall one between."""
    (active, outdoors), t, ray, top = _masks(sample), row.t, get(sample, RAY), get(sample, TOP)
    metres = sqrt(get(sample, SQUARED_METRES))
    per_metre, weight = 1.0 / metres, metres / (metres + rows.NEARBY_M)
    _fade(rays, state.BUILT_SHARE, active, outdoors, active & ~outdoors, weight)
    _fade(rays, state.WATER_SHARE, active, outdoors, get(sample, COVER) == classes.WATER, weight)

    behind = t + rows.STREET_M * per_metre
    horizon, horizon_at = get(rays, state.ROOF_HORIZON), get(rays, state.ROOF_HORIZON_AT)
    tower, tower_at = get(rays, state.TOWER), get(rays, state.TOWER_AT)
    screen, screen_at = get(rays, state.SCREEN), get(rays, state.SCREEN_AT)
    first, middle, last = (horizon - ray) * horizon_at, (tower - ray) * tower_at, (screen - ray) * screen_at
    near = last / (behind - screen_at)
    seen = maximum(maximum(first / (behind - horizon_at), middle / (behind - tower_at)), maximum(near, 0.0))
    above = maximum(horizon - maximum(ray, get(rays, state.GROUND_HORIZON)), 0.0)
    put(rays, state.BUILDING_NU, outdoors, sqrt(above * seen * (2.0 * t) * per_metre))
    if row.needs & rows.WORST:
        put(rays, state.OBSTRUCTION, outdoors, maximum(maximum(first, middle), maximum(last, 0.0)))
    newer = (get(sample, KIND) >= LOW_ROOF) & ((top - ray) * metres * (t / rows.STREET_M) > near)
    kept = newer & ((last > middle) | (tower_at == horizon_at))
    put(rays, state.TOWER, kept, screen)
    put(rays, state.TOWER_AT, kept, screen_at)
    put(rays, state.SCREEN, newer, top)
    put(rays, state.SCREEN_AT, newer, t)


@inline
def pass_ground(rays: Packet, row: Row, sample: Packet) -> None:
    """Diffraction by the ground so far; then this row's ground joins it."""
    (active, outdoors), ray, foot, lean = (
        _masks(sample),
        get(sample, RAY),
        get(sample, FOOT),
        get(sample, LEAN),
    )
    nu = ladders.terrain_nu(rays, outdoors, ray, row.t, sqrt(get(sample, SQUARED_METRES)), row.rungs)
    put(rays, state.TERRAIN_NU, outdoors, nu)
    ladders.remember_ground(rays, active, foot, lean, ray, row.t, row.merging)
    _raise_horizon(rays, active, row, foot, lean)


@inline
def pass_canopy(rays: Packet, row: Row, sample: Packet) -> None:
    """Depth in the canopy. Behind a hill, the ray is the one that grazes it."""
    (active, outdoors), top, trees = _masks(sample), get(sample, TOP), get(rays, state.TREE_CELLS)
    tree, wooded = active & (get(sample, COVER) == classes.TREE), active & (trees > 0.0)
    if anywhere(tree & (trees == 1.0)):
        ladders.clear_canopy(rays, tree & (trees == 1.0), row.canopy)
    ray = maximum(get(sample, RAY), get(rays, state.GROUND_HORIZON))
    depth = ladders.canopy_rows(rays, wooded & outdoors, row.canopy, ray, row.canopy_rungs)
    put(rays, state.CANOPY_DEPTH, outdoors, depth + where(tree & (top > ray), 0.5, 0.0))
    if row.canopy_merging >= 0:
        ladders.shift_canopy(rays, wooded, row.canopy, row.canopy_merging)
    ladders.add_tree(rays, tree & (top > get(rays, state.GROUND_HORIZON)), row.canopy, top)
