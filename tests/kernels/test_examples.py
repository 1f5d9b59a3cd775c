"""Docstring examples. Modules are imported by their real names, as any other would spoil Numba's cache."""

import doctest
from importlib import import_module
from pathlib import Path

import pytest

import lossmap.kernels

ROOT = Path(lossmap.kernels.__file__).parent
KERNELS = [
    ".".join(("lossmap.kernels", *source.relative_to(ROOT).with_suffix("").parts))
    for source in sorted(ROOT.rglob("*.py"))
    if ">>>" in source.read_text(encoding="utf-8")
]
PUBLIC = sorted(
    {
        each.__module__
        for each in (getattr(lossmap, name) for name in lossmap.__all__)
        if ">>>" in (each.__doc__ or "")
    }
)


@pytest.mark.parametrize("name", [*KERNELS, *PUBLIC])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Some examples write files.
    failed, attempted = doctest.testmod(import_module(name))
    assert attempted
    assert not failed
