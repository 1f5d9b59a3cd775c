"""What the benchmarks share: the folder of real data, and the record of their figures."""

import json
from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="folder of real data; what needs it is skipped without it")
    parser.addoption("--figures", type=Path, help="JSON file that collects the measured figures")


@pytest.fixture(scope="session")
def data(request):
    folder = request.config.getoption("--data")
    if folder is None or not folder.is_dir():
        pytest.skip("needs the real data: pass --data FOLDER")
    return folder.resolve()


@pytest.fixture(scope="session")
def record(request):
    """Keep a figure under a name."""
    path = request.config.getoption("--figures")

    def keep(name, value):
        print(f"\n{name} = {value}")
        if path:
            figures = json.loads(path.read_text()) if path.exists() else {}
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(figures | {name: value}, indent=1, default=float))

    return keep
