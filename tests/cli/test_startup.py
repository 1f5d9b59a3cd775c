"""What a fresh process loads and shows."""

import subprocess
import sys

import pytest
from cli.terminal import on_terminal

from lossmap.cli import COMMANDS

HEAVY = {"dask", "distributed", "fsspec", "matplotlib", "numba", "numpy", "openpyxl", "pandas"}
HEAVY |= {"pyogrio", "pyproj", "rasterio", "scipy", "shapely", "sklearn", "xarray", "zarr"}
SHOW_HELP = """
import sys
from lossmap.cli import main
try:
    main(sys.argv[1:])
finally:
    print(*sys.modules, file=sys.stderr)
"""


@pytest.mark.parametrize("command", ["", *COMMANDS, "classify fit", "classify apply"])
def test_help_imports_no_heavy_library(command):
    arguments = [sys.executable, "-c", SHOW_HELP, *command.split(), "--help"]
    run = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert run.stdout.startswith(f"usage: lossmap {command}")
    assert not HEAVY & set(run.stderr.split())


def test_a_second_run_compiles_nothing_and_shows_its_progress(cli, project, tmp_path):
    assert cli(*project.command(tmp_path / "first.zarr")).code == 0
    run = on_terminal(project.command(tmp_path / "second.zarr"), NUMBA_DEBUG_CACHE="1")
    assert run.code == 0
    assert "data loaded" in run.out and "data saved" not in run.out
    assert "100% Completed" in run.err and "Completed" not in run.out
