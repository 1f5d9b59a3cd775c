"""Kernels know numbers only: no files, coordinates or labelled arrays."""

import ast
import sys
from pathlib import Path

import lossmap.kernels


def imported(source):
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_kernels_import_only_the_standard_library_numpy_and_numba():
    allowed = {*sys.stdlib_module_names, "numpy", "numba"}
    found = {
        (source.name, name)
        for source in Path(lossmap.kernels.__file__).parent.rglob("*.py")
        for name in imported(source)
    }
    assert ("jit.py", "numba") in found
    assert not {
        pair
        for pair in found
        if pair[1].split(".")[0] not in allowed and not pair[1].startswith("lossmap.kernels")
    }
