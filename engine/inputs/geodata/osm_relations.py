"""The declared box and the multipolygon relations of an OpenStreetMap file.

GDAL reads the nodes and ways, but does not tell which ways belong to a relation. Where an extract
cuts a lake, it drops the shore and returns the islands as water; so relations are read here.
"""

import itertools
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from lossmap.core.errors import InputError
from lossmap.core.projection import Area

_MOST_BLOCK_BYTES = 32 * 2**20  # The format's own limit.
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, zlib.error, ElementTree.ParseError)


class Relation(NamedTuple):
    """A multipolygon: its tags, and the numbers of its ways."""

    tags: dict[str, str]
    outer: list[int]
    inner: list[int]


def is_pbf(path: Path) -> bool:
    with path.open("rb") as file:
        return b"OSMHeader" in file.read(32)


def declared_area(path: Path) -> Area | None:
    """The box that the file says it covers."""
    first = next(_items(path), None)
    if not isinstance(first, Area) or first.south >= first.north or first.east - first.west in (0, 360):
        return None
    return first._replace(east=first.east + 360) if first.east < first.west else first


def relations(path: Path) -> Iterator[Relation]:
    return (item for item in _items(path) if isinstance(item, Relation))


@contextmanager
def readable(path: Path) -> Iterator[None]:
    """Turn the ways in which parsing fails into one message."""
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is no .osm.pbf or .osm file ({error}); download or unpack it again"
        ) from None


def _items(path: Path) -> Iterator[Area | Relation | None]:
    """The box, or None once it is clear that there is none; then the relations."""
    with readable(path):
        yield from _pbf_items(path) if is_pbf(path) else _xml_items(path)


def _relation(tags: dict[str, str], ways: list[tuple[int, str]]) -> Relation | None:
    if tags.get("type") != "multipolygon":
        return None
    inner = [way for way, role in ways if role == "inner"]
    return Relation(tags, [way for way, role in ways if role in ("outer", "")], inner)


def xml_elements(path: Path) -> Iterator[ElementTree.Element]:
    """The bounds, nodes, ways and relations of an .osm file, one in memory at a time."""
    with path.open("rb") as file:
        events = ElementTree.iterparse(file, ("start", "end"))
        _, root = next(events)
        if root.tag != "osm":
            raise ValueError(f"it starts with <{root.tag}>")
        for event, element in events:
            if event == "end" and element.tag in ("bounds", "node", "way", "relation"):
                yield element
                root.clear()


def _xml_items(path: Path) -> Iterator[Area | Relation | None]:
    for element in xml_elements(path):
        if element.tag == "bounds":
            west, south, east, north = (
                element.attrib[key] for key in ("minlon", "minlat", "maxlon", "maxlat")
            )
            yield Area(float(west), float(south), float(east), float(north))
        elif element.tag == "relation":
            tags = {tag.attrib["k"]: tag.attrib["v"] for tag in element.iter("tag")}
            ways = [each for each in element.iter("member") if each.get("type") == "way"]
            yield _relation(tags, [(int(way.attrib["ref"]), way.get("role", "")) for way in ways])
        else:
            yield None


def _pbf_items(path: Path) -> Iterator[Area | Relation | None]:
    """Field numbers are those of the format's fileformat.proto and osmformat.proto."""
    for kind, block in _blocks(path):
        if kind == b"OSMHeader":
            box = {
                number: _signed(value) / 1e9 for number, value in _fields(dict(_fields(block)).get(1, b""))
            }
            yield Area(box[1], box[4], box[2], box[3]) if box else None
            continue
        # A group holds one kind of element, so its first byte tells whether these are relations.
        groups = [group for number, group in _fields(block) if number == 2 and group[:1] == b"\x22"]
        words = (
            [word.decode(errors="replace") for _, word in _fields(dict(_fields(block))[1])] if groups else []
        )
        for _, message in itertools.chain.from_iterable(map(_fields, groups)):
            fields = dict(_fields(message))
            keys, values, roles, steps, kinds = (
                _packed(fields.get(number, b"")) for number in (2, 3, 8, 9, 10)
            )
            members = zip(itertools.accumulate(map(_signed, steps)), roles, kinds, strict=True)
            tags = {words[key]: words[value] for key, value in zip(keys, values, strict=True)}
            yield _relation(tags, [(way, words[role]) for way, role, member in members if member == 1])


def _blocks(path: Path) -> Iterator[tuple[bytes, bytes]]:
    with path.open("rb") as file:

        def take(size: int) -> bytes:
            if size > _MOST_BLOCK_BYTES or len(content := file.read(size)) < size:
                raise ValueError(f"it breaks off at byte {file.tell()}")
            return content

        while file.peek(1):
            header = dict(_fields(take(int.from_bytes(take(4)))))
            blob = dict(_fields(take(header[3])))
            if not {1, 3} & set(blob):
                raise ValueError("its blocks are not packed with zlib")
            yield (
                header[1],
                blob[1] if 1 in blob else zlib.decompressobj().decompress(blob[3], _MOST_BLOCK_BYTES),
            )


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (data[at] & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            return value, at
    raise ValueError("a number has no end")


def _signed(value: int) -> int:
    return (value >> 1) ^ -(value & 1)


def _packed(data: bytes) -> Iterator[int]:
    at = 0
    while at < len(data):
        value, at = _varint(data, at)
        yield value


def _fields(data: bytes) -> Iterator[tuple[int, Any]]:
    """Number and content of each field of a protocol buffer: an integer, or bytes."""
    at = 0
    while at < len(data):
        key, at = _varint(data, at)
        value, at = _varint(data, at)
        if key & 7 == 2:
            yield key >> 3, data[at : at + value]
            at += value
        else:
            yield key >> 3, value
