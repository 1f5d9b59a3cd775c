"""Tables with one row per quantity, read and written a vector at a time."""

from typing import Any, NamedTuple

from numba.extending import overload

from lossmap.kernels.jit import INLINED, inline
from lossmap.kernels.simd.functions import where
from lossmap.kernels.simd.lanes import Real, Truth
from lossmap.kernels.simd.memory import Pointer, advance, gather_alternate, load, load_wide, store


class Packet(NamedTuple):
    """``LANES`` neighbouring columns of a float32 table."""

    start: Pointer
    stride: int


class Wide(NamedTuple):
    """``WIDE`` of them, to which only vectors are written."""

    start: Pointer
    stride: int


class Picked(NamedTuple):
    """Columns to read, which rise by at most about 2 from lane to lane."""

    start: Pointer
    stride: int
    columns: Any


def get(packet: Any, row: int) -> Real:
    """One quantity. Under NumPy the packet is anything that can be indexed by row."""
    return packet[row]


@overload(get, jit_options=INLINED, strict=False)
def _compiled_get(packet: Any, row: Any) -> Any:
    if packet.instance_class is Picked:
        return lambda packet, row: gather_alternate(
            advance(packet.start, row * packet.stride), packet.columns
        )
    if packet.instance_class is Wide:
        return lambda packet, row: load_wide(packet.start, row * packet.stride)
    return lambda packet, row: load(packet.start, row * packet.stride)


def write(packet: Any, row: int, value: Real) -> None:
    """Set one quantity."""
    packet[row] = value


@overload(write, jit_options=INLINED, strict=False)
def _compiled_write(packet: Any, row: Any, value: Any) -> Any:
    return lambda packet, row, value: store(packet.start, row * packet.stride, value)


@inline
def put(packet: Packet, row: int, mask: Truth, value: Real) -> Real:
    """Change one quantity where the mask holds, and return what it then is."""
    merged = where(mask, value, get(packet, row))
    write(packet, row, merged)
    return merged


@inline
def add(packet: Packet, row: int, mask: Truth, value: Real) -> Real:
    """Increase one quantity where the mask holds, and return what it then is."""
    return put(packet, row, mask, get(packet, row) + value)
