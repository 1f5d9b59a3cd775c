"""The loop that turns any formula into a kernel over a row of cells, and the terms that all share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.extending import overload

from lossmap.kernels import classes, rows
from lossmap.kernels.jit import INLINED, Kernel, inline, intrinsic
from lossmap.kernels.models.basic import bullington_db
from lossmap.kernels.simd.functions import where
from lossmap.kernels.simd.lanes import FLOATS, LANES, Real, Truth
from lossmap.kernels.simd.memory import Pointer, advance
from lossmap.kernels.simd.packets import Packet, get, write

# What a formula's argument may be, if it is no row of the feature table.
NUMBER, DATA, TABLE = -1, -2, -3
# The mast's effective height that goes with each kind of distance.
HEIGHT_ROWS = {rows.DISTANCE: rows.OWN_TX_HEIGHT, rows.OUTDOOR_DISTANCE: rows.TX_HEIGHT}


class Common(NamedTuple):
    """Terms and limits that apply to every model. They lead a kernel's numbers; its arguments follow."""

    offset_db: float
    indoor_loss_db: float
    by_class: float  # 1 if any of the next five is set.
    clutter_building_db: float
    clutter_road_db: float
    clutter_tree_db: float
    clutter_plain_db: float
    clutter_water_db: float
    by_length: float  # Likewise.
    building_db_per_m: float
    road_db_per_m: float
    tree_db_per_m: float
    plain_db_per_m: float
    water_db_per_m: float
    bullington: float
    frequency_mhz: float
    detailed: float  # 1 if flags or parts are wanted.
    always_outside: float
    least_distance_m: float
    most_distance_m: float
    least_tx_height_m: float
    most_tx_height_m: float


@inline
def with_common_terms(loss_db: Real, table: Any, common: Common) -> Real:
    """A formula's loss plus offset, walls, clutter and terrain."""
    loss_db = loss_db + (get(table, rows.INDOORS) * common.indoor_loss_db + common.offset_db)
    if common.by_class:
        cover = get(table, rows.COVER)
        clutter_db = where(rows.is_built(cover), common.clutter_building_db, 0.0)
        clutter_db = where(cover == classes.ROAD, common.clutter_road_db, clutter_db)
        clutter_db = where(cover == classes.TREE, common.clutter_tree_db, clutter_db)
        clutter_db = where(cover == classes.PLAIN, common.clutter_plain_db, clutter_db)
        loss_db = loss_db + where(cover == classes.WATER, common.clutter_water_db, clutter_db)
    if common.by_length:
        loss_db = loss_db + (
            get(table, rows.BUILDING_LENGTH) * common.building_db_per_m
            + get(table, rows.ROAD_LENGTH) * common.road_db_per_m
            + get(table, rows.TREE_LENGTH) * common.tree_db_per_m
            + get(table, rows.PLAIN_LENGTH) * common.plain_db_per_m
            + get(table, rows.WATER_LENGTH) * common.water_db_per_m
        )
    if common.bullington:
        distance_m = get(table, rows.OUTDOOR_DISTANCE)
        loss_db = loss_db + bullington_db(get(table, rows.TERRAIN_NU), distance_m, common.frequency_mhz)
    return loss_db


@inline
def flags_of(unusual: Truth, distance_m: Real, tx_height_m: Real, table: Any, common: Common) -> Real:
    """The bits of the ``flags`` layer, as a float."""
    outside = (distance_m < common.least_distance_m) | (distance_m > common.most_distance_m) | unusual
    outside = outside | (tx_height_m < common.least_tx_height_m) | (tx_height_m > common.most_tx_height_m)
    return (
        where(outside, 1.0, common.always_outside)
        + 2.0 * get(table, rows.INDOORS)
        + 4.0 * get(table, rows.UNKNOWN)
    )


def in_full(result: Any) -> tuple[Any, ...]:
    """A formula returns its loss, or that with where it is outside its range, or those with its parts."""
    return result if isinstance(result, tuple) else (result, False)


@overload(in_full, jit_options=INLINED, strict=False)
def _compiled_in_full(result: Any) -> Any:
    return (lambda result: result) if isinstance(result, types.BaseTuple) else lambda result: (result, False)


@inline
def _write_parts(table: Packet, result: Any) -> None:
    values = result[:1] + result[2:]  # With the loss, so that it is never empty and has one type.
    for part in range(1, len(values)):
        write(table, rows.FIRST_PART + part - 1, values[part])


@intrinsic
def _read_common(_typing: Any, numbers: Any) -> Any:
    record = types.NamedUniTuple(types.float64, len(Common._fields), Common)
    return record(numbers), lambda context, builder, _, values: _numbers(
        context, builder, values[0], record, 0
    )


def _numbers(context: Any, builder: Any, pointer: Any, record: Any, first: int) -> Any:
    places = (builder.gep(pointer, [context.get_constant(types.intp, first + k)]) for k in range(len(record)))
    return context.make_tuple(builder, record, [builder.load(place) for place in places])


def _feature(table: Packet, row: int, fixed: float) -> Real:
    return where(fixed == fixed, fixed, get(table, row))


@functools.cache
def model_kernel(formula: Callable[..., Any], sources: tuple[int, ...], distance_row: int) -> Kernel:
    """The kernel of a formula whose arguments come from these rows, or are ``NUMBER``, ``DATA`` or ``TABLE``.

    Each argument has a place among the numbers. For a row it holds NaN, or a value to use instead.
    """
    height_row = HEIGHT_ROWS[distance_row]
    own = types.UniTuple(types.float64, len(sources))

    @intrinsic
    def read_own(_typing: Any, numbers: Any) -> Any:
        return own(numbers), lambda context, builder, _, values: _numbers(
            context, builder, values[0], own, len(Common._fields)
        )

    @intrinsic
    def arguments(_typing: Any, table: Any, _numbers: Any, data: Any) -> Any:
        record = types.Tuple(
            [{NUMBER: types.float64, DATA: data, TABLE: table}.get(each, FLOATS) for each in sources]
        )

        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            found = []
            for place, source in enumerate(sources):
                value = {DATA: values[2], TABLE: values[0]}.get(source) or builder.extract_value(
                    values[1], place
                )
                if source >= 0:
                    row = context.get_constant(types.intp, source)
                    signature = FLOATS(table, types.intp, types.float64)
                    value = context.compile_internal(builder, _feature, signature, [values[0], row, value])
                found.append(value)
            return context.make_tuple(builder, record, found)

        return record(table, own, data), emit

    def loop(start: Pointer, stride: int, count: int, numbers: Pointer, data: Pointer) -> None:
        common, fixed = _read_common(numbers), read_own(numbers)
        for col in range(0, count, LANES):
            table = Packet(advance(start, col), stride)
            result = in_full(formula(*arguments(table, fixed, data)))
            write(table, rows.LOSS, with_common_terms(result[0], table, common))
            if common.detailed:
                flags = flags_of(result[1], get(table, distance_row), get(table, height_row), table, common)
                write(table, rows.FLAGS, flags)
                _write_parts(table, result)

    loop.__name__ = loop.__qualname__ = f"{formula.__name__}_loop"  # Its own cache file.
    floats = types.CPointer(types.float32)
    signature = floats, types.intp, types.intp, types.CPointer(types.float64), floats
    return Kernel(loop, signature, variant=repr((sources, distance_row)))
