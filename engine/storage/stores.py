"""Versioned Zarr stores, local or at an fsspec URL.

A store is built beside its final place, as ``NAME.partial``, and moved there once whole. The draft
has no group metadata until then, so no reader takes it for a dataset.
"""

import hashlib
import json
import math
import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import numcodecs
import numpy as np
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem

from lossmap import __version__
from lossmap.errors import InputError, MissingFileError
from lossmap.scene.grid import Grid

FORMAT_VERSIONS = {"scene": 1, "result": 1}

_CODEC = numcodecs.Blosc("lz4", clevel=3, shuffle=numcodecs.Blosc.SHUFFLE)
_WORK = ".lossmap-draft"
_GROUP_FILES = (".zattrs", ".zgroup", ".zmetadata")


def _url(path: str | Path) -> str:
    """An address that means the same in a worker with another working directory."""
    text = str(path).rstrip("/")
    return text if "://" in text else os.path.abspath(text)


def _filesystem(url: str) -> tuple[Any, str]:
    try:
        return fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise InputError(f"{url}: {error}") from None


def kind_of(path: str | Path) -> str | None:
    """``scene`` or ``result`` for one of our finished stores, else None."""
    fs, root = _filesystem(_url(path))
    try:
        return json.loads(fs.cat_file(f"{root}/.zattrs")).get("lossmap_format")
    except (OSError, ValueError, AttributeError):
        return None


def digest_of(path: str | Path) -> str:
    """A digest that changes with the store: of its bytes on a disk, else of what its server says of them."""
    fs, root = _filesystem(_url(path))
    digest, local = hashlib.sha256(), isinstance(fs, LocalFileSystem)
    for file, details in sorted(fs.find(root, detail=True).items()):
        digest.update(file[len(root) :].encode() + (fs.cat_file(file) if local else repr(details).encode()))
    return digest.hexdigest()[:16]


def open_store(path: str | Path, kind: str) -> xr.Dataset:
    """Open a finished store lazily, refusing what is missing, damaged, newer or of another kind."""
    url = _url(path)
    fs, root = _filesystem(url)
    if fs.exists(f"{root}/{_WORK}") or (not fs.exists(root) and fs.exists(f"{root}.partial/{_WORK}")):
        raise InputError(f"{path} is unfinished; run its command again (coverage takes --resume)")
    if not fs.exists(root):
        raise MissingFileError(f"{path}: no such file or store; check the path")
    found = kind_of(url)
    if found != kind:
        maker = "scene" if kind == "scene" else "coverage"
        what = f"a lossmap {found}, not a {kind}" if found else f"not a lossmap {kind}"
        raise InputError(f"{path} is {what}; make one with 'lossmap {maker}'")
    try:
        dataset = xr.open_zarr(url, zarr_format=2, consolidated=False, mask_and_scale=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}); copy or build it again") from None
    version = dataset.attrs.get("lossmap_format_version")
    if not isinstance(version, int) or version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format {version}; this lossmap reads up to {FORMAT_VERSIONS[kind]}: upgrade"
        )
    for name, layer in dataset.data_vars.items():
        # Zarr reads a lost chunk as empty ground. We write every chunk, so a gap is damage.
        stored = sum(Path(file).name.replace(".", "").isdigit() for file in fs.ls(f"{root}/{name}", False))
        if stored < math.prod(layer.data.numblocks):
            raise InputError(f"{path} is damaged: {name} lacks chunks; copy or build it again")
        layer.attrs.pop("_CRS", None)
        layer.attrs.pop("_FillValue", None)
        layer.encoding["write_empty_chunks"] = True
    dataset.encoding["source"] = url
    return dataset


@dataclass(frozen=True)
class Draft:
    """A store under construction. It is only an address, so workers can be sent it."""

    target: str

    @classmethod
    def at(cls, path: str | Path) -> "Draft":
        """The draft, started or not, of the store at ``path``."""
        return cls(_url(path))

    @classmethod
    def claim(cls, path: str | Path, kind: str, overwrite: bool) -> "Draft":
        """Check, before any work, that a store of this kind may be written at ``path``."""
        draft = cls.at(path)
        fs, root = _filesystem(draft.target)
        if isinstance(fs, LocalFileSystem) and not Path(root).parent.is_dir():
            raise InputError(f"{path}: there is no folder {Path(root).parent}; create it first")
        if fs.exists(root):
            if kind_of(path) != kind:
                raise InputError(f"{path} exists and is not a lossmap {kind}; choose another name")
            if not overwrite:
                raise InputError(f"{path} exists; pass --overwrite to replace it, or choose another name")
        if fs.exists(f"{root}.partial") and not draft.started:
            raise InputError(f"{path}.partial is in the way and is not ours; move it or choose another name")
        return draft

    @property
    def url(self) -> str:
        return f"{self.target}.partial"

    @property
    def started(self) -> bool:
        fs, root = _filesystem(self.url)
        return fs.exists(f"{root}/{_WORK}")

    def start(self, template: xr.Dataset, kind: str, chunk: int) -> None:
        """Lay out empty layers like those of ``template``, replacing any earlier draft."""
        self.discard()
        fs, root = _filesystem(self.url)
        fs.makedirs(f"{root}/{_WORK}", exist_ok=True)
        self.note("kind", kind)
        for name, content in _metadata(template, kind, chunk).items():
            fs.makedirs(os.path.dirname(f"{root}/{name}"), exist_ok=True)
            fs.pipe_file(f"{root}/{_WORK}/{name}" if name in _GROUP_FILES else f"{root}/{name}", content)

    def write(self, name: str, index: tuple[int, ...], values: np.ndarray) -> None:
        """Write one chunk of a layer."""
        fs, root = _filesystem(self.url)
        layout = json.loads(fs.cat_file(f"{root}/{name}/.zarray"))
        shape = tuple(layout["chunks"])[-2:]
        if values.shape != shape:
            values = np.pad(
                values, [(0, full - part) for full, part in zip(shape, values.shape, strict=True)]
            )
        encoded = _CODEC.encode(np.ascontiguousarray(values, layout["dtype"]))
        self._put(f"{name}/{'.'.join(map(str, index))}", encoded)

    def note(self, name: str, value: Any) -> None:
        """Keep a JSON value with the draft; it does not reach the finished store."""
        self._put(f"{_WORK}/{name}.json", json.dumps(value).encode())

    def notes(self) -> dict[str, Any]:
        """Every note that was written whole."""
        fs, root = _filesystem(self.url)
        fs.invalidate_cache()
        files = [file for file in fs.ls(f"{root}/{_WORK}", False) if file.endswith(".json")]
        return {Path(file).stem: json.loads(fs.cat_file(file)) for file in files}

    def publish(self) -> None:
        """Move the whole store into place; an older one stays until then."""
        fs, root = _filesystem(self.target)
        draft, old = f"{root}.partial", f"{root}.replaced-{uuid.uuid4().hex[:8]}"
        for name in _GROUP_FILES:
            fs.pipe_file(f"{draft}/{name}", fs.cat_file(f"{draft}/{_WORK}/{name}"))
        replacing = fs.exists(root)
        if replacing:
            _move(fs, root, old)
        fs.rm(f"{draft}/{_WORK}", recursive=True)
        _move(fs, draft, root)
        if replacing:
            fs.rm(old, recursive=True)

    def withdraw(self) -> None:
        """Delete the published store, if it was only a step toward another file."""
        fs, root = _filesystem(self.target)
        fs.rm(root, recursive=True)

    def discard(self) -> None:
        """Delete what has not been published."""
        fs, root = _filesystem(self.url)
        if self.started:
            fs.rm(root, recursive=True)

    def _put(self, name: str, content: bytes) -> None:
        fs, root = _filesystem(self.url)
        if isinstance(fs, LocalFileSystem):  # Object stores write atomically; disks need a rename.
            scratch = f"{root}/{_WORK}/{uuid.uuid4().hex}.tmp"
            Path(scratch).write_bytes(content)
            os.replace(scratch, f"{root}/{name}")
        else:
            fs.pipe_file(f"{root}/{name}", content)


def _move(fs: Any, source: str, target: str) -> None:
    if isinstance(fs, LocalFileSystem):
        os.rename(source, target)
        return
    # No rename here: copy file by file, and last the metadata that makes it a dataset.
    for file in sorted(fs.find(source), key=lambda file: file[len(source) + 1 :] in _GROUP_FILES):
        fs.makedirs(os.path.dirname(target + file[len(source) :]), exist_ok=True)
        fs.cp_file(file, target + file[len(source) :])
    fs.rm(source, recursive=True)


def _metadata(template: xr.Dataset, kind: str, chunk: int) -> dict[str, bytes]:
    """Every file of a store but the chunks of its layers. Format 2, since GDAL cannot read format 3."""
    grid = Grid.of(template)
    labelled = template.drop_encoding().assign_attrs(
        lossmap_format=kind, lossmap_format_version=FORMAT_VERSIONS[kind], lossmap_version=__version__
    )
    placement = " ".join(repr(float(value)) for value in grid.transform.to_gdal())
    labelled["spatial_ref"] = labelled["spatial_ref"].assign_attrs(GeoTransform=placement)
    encoding: dict[Any, Any] = {name: {"_FillValue": None, "compressors": None} for name in labelled.coords}
    for name, layer in labelled.data_vars.items():
        chunks = (1,) * (layer.ndim - 2) + (min(chunk, grid.rows), min(chunk, grid.cols))
        lazy = layer.chunk(dict(zip(layer.dims, chunks, strict=True)))
        labelled[name] = lazy.assign_attrs(_CRS={"wkt": grid.wkt})
        encoding[name] = {"chunks": chunks, "compressors": [_CODEC]}
    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    labelled.to_zarr(store, zarr_format=2, consolidated=True, compute=False, encoding=encoding)  # type: ignore[call-overload]
    return {name: content.to_bytes() for name, content in files.items()}
