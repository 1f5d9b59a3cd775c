"""Putting .osm files in the order that GDAL needs."""

import mmap
from pathlib import Path
from xml.etree import ElementTree

from lossmap.inputs.geodata.osm_relations import is_pbf, readable, xml_elements


def in_order(path: Path, folder: Path) -> Path:
    """The file, or a copy in ``folder`` with nodes, then ways, then relations, and none deleted.

    Overpass lists ways before their nodes, and GDAL then drops them without a word; editors keep
    deleted objects, which GDAL would read as present.
    """
    if is_pbf(path):
        return path
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        late = 0 <= text.find(b"<way ") < text.rfind(b"<node ")
        late |= 0 <= text.find(b"<relation ") < text.rfind(b"<way ")
        if not late and max(text.find(b"action='delete'"), text.find(b'action="delete"')) < 0:
            return path
    copy = folder / "ordered.osm"
    with readable(path), copy.open("wb") as ordered:
        ordered.write(b'<osm version="0.6">\n')
        for kind in "node", "way", "relation":
            seen = set()  # Overpass repeats objects, the second time without tags.
            for element in xml_elements(path):
                if (
                    element.tag == kind
                    and element.get("id") not in seen
                    and element.get("action") != "delete"
                ):
                    seen.add(element.get("id"))
                    ordered.write(ElementTree.tostring(element))
        ordered.write(b"</osm>\n")
    return copy
