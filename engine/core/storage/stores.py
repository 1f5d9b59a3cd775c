"""The life of a versioned Zarr store, local or at an fsspec URL: drafted, published, opened.

A store is built inside ``NAME.partial`` and moved to ``NAME`` once whole. It has no group metadata
until then, so no reader takes it for a dataset. Whatever an interruption leaves is in that folder,
whose marker file says that it is ours and how far the work had come.
"""

import json
import math
import os
import re
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lossmap.core.errors import InputError, MissingFileError
from lossmap.core.storage.files import check_free
from lossmap.core.storage.layout import FORMAT_VERSIONS, GROUP_FILES, encode_chunk, metadata
from lossmap.core.storage.places import exists, filesystem, on_disk, put, url_of

_MARKER = ".lossmap-draft"
# xarray copies a store in Zarr format 3 unless told otherwise, so that is read too.
_FORMAT_3 = "zarr.json"
_CHUNK_NAME = re.compile(r"/(c/)?\d+([./]\d+)*")


def _read_json(url: str) -> dict[str, Any]:
    fs, file = filesystem(url)
    try:
        found = json.loads(fs.cat_file(file))
    except (OSError, ValueError):
        return {}
    return found if isinstance(found, dict) else {}


def kind_of(path: str | Path) -> str | None:
    """``scene`` or ``result`` for one of our finished stores, else None."""
    url = url_of(path)
    attrs = _read_json(f"{url}/.zattrs") or _read_json(f"{url}/{_FORMAT_3}").get("attributes", {})
    return attrs.get("lossmap_format")


def open_store(path: str | Path, kind: str) -> xr.Dataset:
    """Open a finished store lazily, refusing what is missing, damaged, newer or of another kind."""
    url = url_of(path)
    fs, root = filesystem(url)
    if fs.exists(f"{root}/{_MARKER}") or (not fs.exists(root) and fs.exists(f"{root}.partial/{_MARKER}")):
        raise InputError(f"{path} is unfinished; run its command again (coverage takes --resume)")
    if not fs.exists(root):
        raise MissingFileError(f"{path}: no such file or store; check the path")
    found = kind_of(url)
    if found != kind:
        maker = "scene" if kind == "scene" else "coverage"
        what = f"a lossmap {found}, not a {kind}" if found else f"not a lossmap {kind}"
        raise InputError(f"{path} is {what}; make one with 'lossmap {maker}'")
    zarr_format = 2 if fs.exists(f"{root}/.zattrs") else 3
    try:
        dataset = xr.open_zarr(url, zarr_format=zarr_format, consolidated=False, mask_and_scale=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}); copy or build it again") from None
    version = dataset.attrs.get("lossmap_format_version")
    if not isinstance(version, int) or version > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format {version}; this lossmap reads up to {FORMAT_VERSIONS[kind]}: upgrade"
        )
    for file in _read_json(f"{url}/.zmetadata").get("metadata", ()):
        if (folder := os.path.dirname(file)) and folder not in dataset.variables:
            raise InputError(f"{path} is damaged: {folder} is gone; copy or build it again")
    for name, variable in dataset.variables.items():
        # Our codec and chunks would stand in the way of a copy that is cropped or in another format.
        variable.encoding = {"write_empty_chunks": True}
        variable.attrs.pop("_CRS", None)
        variable.attrs.pop("_FillValue", None)
        if name in dataset.data_vars:
            # Zarr reads a lost chunk as empty ground. We write every chunk, so a gap is damage.
            folder = f"{root}/{name}"
            stored = sum(bool(_CHUNK_NAME.fullmatch(file, len(folder))) for file in fs.find(folder))
            if stored < math.prod(len(sizes) for sizes in variable.chunks or ()):
                raise InputError(
                    f"{path} is damaged or unfinished: {name} lacks chunks; copy or build it again "
                    "(with xarray, pass write_empty_chunks=True)"
                )
    dataset.encoding["source"] = url
    return dataset


@dataclass
class Draft:
    """A store under construction. It is only an address, so workers can be sent it.

    Each start has a folder of its own, ``run``, so that a straggler of an abandoned run cannot write
    into the next one.
    """

    target: str
    run: str = ""

    @classmethod
    def beside(cls, path: str | Path, kind: str) -> "Draft":
        """The draft, started or not, of whatever is to be written at ``path``."""
        draft = cls(url_of(path))
        fs, root = filesystem(draft.url)
        if on_disk(fs) and not Path(root).parent.is_dir():
            raise InputError(f"{path}: there is no folder {Path(root).parent}; create it first")
        if fs.exists(root) and not fs.exists(f"{root}/{_MARKER}") and fs.ls(root, False):
            raise InputError(f"{draft.url} is in the way and is not ours; move it or choose another name")
        state = draft.state
        if state.get("kind", kind) != kind:
            raise InputError(f"{draft.url} holds an unfinished {state['kind']}; choose another name")
        draft.run = state.get("run", "")
        return draft

    @classmethod
    def claim(cls, path: str | Path, kind: str, overwrite: bool) -> "Draft":
        """Check, before any work, that a store of this kind may be written at ``path``.

        A store that was interrupted on its way into place is put there first.
        """
        draft = cls.beside(path, kind)
        if draft.state.get("moving"):
            draft._move_into_place()
        _check_replaceable(path, kind)
        check_free(path, exists(path), overwrite)
        return draft

    @property
    def url(self) -> str:
        return f"{self.target}.partial"

    @property
    def state(self) -> dict[str, Any]:
        """Once started: its ``kind``, its ``inputs``, and whether it is ``replacing`` an output."""
        return _read_json(f"{self.url}/{_MARKER}")

    @property
    def started(self) -> bool:
        return bool(self.run)

    def start(self, template: xr.Dataset, kind: str, chunk: int, inputs: Any = None) -> None:
        """Lay out empty layers like those of ``template``, replacing any earlier draft."""
        files = metadata(template, kind, chunk)
        self.discard()
        fs, root = filesystem(self.url)
        fs.makedirs(root, exist_ok=True)
        fs.pipe_file(f"{root}/{_MARKER}", b"")
        self.run = uuid.uuid4().hex[:12]
        fs.makedirs(f"{root}/{self.run}/done", exist_ok=True)
        for name, content in files.items():
            file = f"{root}/{self.run}/{f'pending{name}' if name in GROUP_FILES else f'store/{name}'}"
            fs.makedirs(os.path.dirname(file), exist_ok=True)
            fs.pipe_file(file, content)
        self._record({"run": self.run, "kind": kind, "inputs": inputs, "replacing": exists(self.target)})

    def write(self, name: str, index: tuple[int, ...], values: np.ndarray) -> None:
        """Write one chunk of a layer."""
        fs, work = self._work()
        encoded = encode_chunk(values, json.loads(fs.cat_file(f"{work}/store/{name}/.zarray")))
        put(fs, f"{work}/store/{name}/{'.'.join(map(str, index))}", encoded, work)

    def mark_done(self, part: str) -> None:
        """Note that a part of the work need not be repeated."""
        fs, work = self._work()
        fs.pipe_file(f"{work}/done/{part}", b"")

    def parts_done(self) -> set[str]:
        """The parts that were marked as done."""
        fs, work = self._work()
        return {os.path.basename(file) for file in fs.find(f"{work}/done")}

    def seal(self) -> str:
        """Make the filled store a dataset where it stands, and return its address."""
        if self.state.get("run") != self.run:
            raise InputError(f"another run has taken over {self.url}; give each run its own output")
        fs, work = self._work()
        for name in GROUP_FILES:
            put(fs, f"{work}/store/{name}", fs.cat_file(f"{work}/pending{name}"), work)
        return f"{self.url}/{self.run}/store"

    def publish(self) -> None:
        """Move the whole store into place; an older one stays until then."""
        self.seal()
        self._record({**self.state, "moving": True})
        self._move_into_place()

    def discard(self) -> None:
        """Delete the draft, unless another run has taken it. The marker is emptied first and goes last."""
        fs, root = filesystem(self.url)
        marker = f"{root}/{_MARKER}"
        if fs.exists(marker) and self.state.get("run", self.run) == self.run:
            fs.pipe_file(marker, b"")
            _empty(fs, root)
            fs.rm_file(marker)
        if fs.isdir(root) and not fs.ls(root, False):
            fs.rmdir(root)
        self.run = ""

    def _work(self) -> tuple[Any, str]:
        return filesystem(f"{self.url}/{self.run}")

    def _record(self, state: dict[str, Any]) -> None:
        fs, work = self._work()
        put(fs, f"{os.path.dirname(work)}/{_MARKER}", json.dumps(state).encode(), work)

    def _move_into_place(self) -> None:
        """Every step can be repeated, so the next run finishes what this one could not."""
        (fs, work), root = self._work(), filesystem(self.target)[1]
        if fs.exists(f"{work}/store"):
            _check_replaceable(self.target, self.state["kind"])
            if on_disk(fs):
                if os.path.lexists(root):
                    os.rename(root, f"{work}/replaced-{uuid.uuid4().hex[:8]}")
                os.rename(f"{work}/store", root)
            else:
                _copy_over(fs, f"{work}/store", root)
        self.discard()


def _check_replaceable(path: str | Path, kind: str) -> None:
    fs, root = filesystem(path)
    half_copied = not on_disk(fs) and fs.exists(f"{root}/{_MARKER}")
    if fs.exists(root) and kind_of(path) != kind and not half_copied:
        raise InputError(f"{path} exists and is not a lossmap {kind}; move it or choose another name")


def _copy_over(fs: Any, source: str, target: str) -> None:
    """Replace a store where nothing can be renamed. What makes it a dataset goes first and comes last."""
    fs.makedirs(target, exist_ok=True)
    fs.pipe_file(f"{target}/{_MARKER}", b"")
    for name in (*reversed(GROUP_FILES), _FORMAT_3):
        if fs.exists(f"{target}/{name}"):
            fs.rm_file(f"{target}/{name}")
    _empty(fs, target)
    names = [file[len(source) + 1 :] for file in fs.find(source)]
    for name in sorted(names, key=lambda name: (name in GROUP_FILES, name)):
        fs.makedirs(os.path.dirname(f"{target}/{name}"), exist_ok=True)
        fs.cp_file(f"{source}/{name}", f"{target}/{name}")
    fs.rm_file(f"{target}/{_MARKER}")


def _empty(fs: Any, folder: str) -> None:
    """Delete all in a folder of ours but its marker."""
    for entry in fs.ls(folder, False):
        if os.path.basename(entry) != _MARKER:
            fs.rm(entry, recursive=True)
