"""A user's type checker sees the real types of the installed package, although its names load lazily."""

import os
import re
import shutil
import subprocess
import sys

import pytest
from docs.manual import ROOT

import lossmap

RIGHT = """\
import lossmap
from lossmap.datasets import helsinki

site = lossmap.Site(name="a", lat=60.17, lon=24.94, height_m=30, frequency_mhz=900)
result = lossmap.coverage(helsinki(), [site], radius_m=500)
fit = lossmap.tune(lossmap.make_survey(helsinki(), "sites.csv", "drive.csv", offset_by=["site"]), "auto")
fit.save("tuned.json")
lossmap.coverage(lossmap.datasets.helsinki(), site, fit)
"""
WRONG = {
    "lossmap.covrage(1, nonsense=3)": "attr-defined",
    "lossmap.coverage(helsinki(), [site], nonsense=3)": "call-arg",
    "lossmap.coverage(helsinki(), [site], radius_m='far')": "arg-type",
    "lossmap.tune('drive.csv')": "arg-type",
    "site.heigth_m": "attr-defined",
}
TYPES = {"result": "xarray.core.dataset.Dataset", "fit.rmse_db": "float", "site.frequency_mhz": "float"}
NAMES = [f"lossmap.{name}" for name in lossmap.__all__]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder with the files that an install holds."""
    source, site = map(tmp_path_factory.mktemp, ("source", "site"))
    for name in ("engine", "kernels", "datasets"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-c", "import setuptools; setuptools.setup()", "build_py", "--build-lib", site]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    return site


@pytest.fixture(scope="module")
def said(site, tmp_path_factory):
    """What mypy says of each line of a user's program."""
    user = tmp_path_factory.mktemp("user")
    lines = [*RIGHT.splitlines(), *WRONG, *(f"reveal_type({each})" for each in (*TYPES, *NAMES))]
    (user / "program.py").write_text("\n".join(lines) + "\n")
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--config-file=", "program.py"],
        cwd=user,
        env={**os.environ, "PYTHONPATH": str(site), "MYPYPATH": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1, done.stdout + done.stderr
    found = dict.fromkeys(lines, "")
    for number, text in re.findall(r"^program\.py:(\d+): (.*)", done.stdout, re.M):
        found[lines[int(number) - 1]] += text
    return found


def test_an_install_holds_every_file_of_the_engine(site):
    files = [path for path in (ROOT / "engine").rglob("*.*") if "__pycache__" not in path.parts]
    assert [
        path for path in files if not (site / "lossmap" / path.relative_to(ROOT / "engine")).exists()
    ] == []


def test_a_right_program_passes(said):
    assert {line: said[line] for line in RIGHT.splitlines() if said[line]} == {}


@pytest.mark.parametrize(("line", "code"), WRONG.items())
def test_mistakes_are_rejected(said, line, code):
    assert f"[{code}]" in said[line]


def test_types_are_real(said):
    for expression, kind in TYPES.items():
        assert said[f"reveal_type({expression})"].replace("builtins.", "").endswith(f'is "{kind}"')
    vague = [name for name in NAMES if re.search(r'is "Any"|error:', said[f"reveal_type({name})"])]
    assert vague == []
