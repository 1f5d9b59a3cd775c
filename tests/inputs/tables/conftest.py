from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def samples():
    """Made-up files in real layouts, placed in central Helsinki."""
    return Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    """Write text to a file and return its path."""
    folder = tmp_path_factory.mktemp("tables")

    def to_file(text, name="table.csv", encoding="utf-8"):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return folder / name

    return to_file
