"""Paths and fsspec URLs, treated alike."""

import hashlib
import os
import uuid
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from lossmap.core.errors import InputError


def url_of(path: str | Path) -> str:
    """An address that means the same in a worker with another working directory."""
    text = str(path).rstrip("/")
    return text if "://" in text else os.path.abspath(os.path.expanduser(text))


def filesystem(path: str | Path) -> tuple[Any, str]:
    """The file system of a path or URL, and the path within it."""
    try:
        fs, root = fsspec.core.url_to_fs(url_of(path))
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    fs.invalidate_cache()  # Other processes write here too.
    return fs, root


def on_disk(fs: Any) -> bool:
    """Whether a file system has folders and can rename them."""
    return isinstance(fs, LocalFileSystem)


def exists(path: str | Path) -> bool:
    """Whether anything is at a path or URL."""
    fs, root = filesystem(path)
    return fs.exists(root)


def put(fs: Any, file: str, content: bytes, scratch_folder: str) -> None:
    """Write a file whole or not at all. Object stores do so by themselves; disks need a rename."""
    if not on_disk(fs):
        fs.pipe_file(file, content)
        return
    scratch = Path(scratch_folder, f"{uuid.uuid4().hex}.tmp")
    try:
        scratch.write_bytes(content)
        os.replace(scratch, file)
    finally:
        scratch.unlink(missing_ok=True)


def digest_of(path: str | Path) -> str:
    """A digest that changes with a file or store: of its bytes on a disk, else of what its server says."""
    fs, root = filesystem(path)
    digest = hashlib.sha256()
    for file, details in sorted(fs.find(root, detail=True).items()):
        digest.update(file[len(root) :].encode())
        digest.update(fs.cat_file(file) if on_disk(fs) else repr(sorted(details.items())).encode())
    return digest.hexdigest()[:16]
