"""Prints pip constraints that hold every dependency to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"]:
    found = re.match(r"([\w.-]+)(?:\[.*\])?\s*>=\s*([\w.]+)", requirement)
    if not found:
        raise SystemExit(f"pyproject.toml: give {requirement} its lowest version, as NAME>=VERSION")
    print(f"{found[1]}=={found[2]}")
