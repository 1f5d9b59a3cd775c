"""The manual's page of models says what the table of models says."""

import doctest
import re
from pathlib import Path

import pytest

from lossmap.cli.models import model_rows, param_rows
from lossmap.propagation.models.table import COMMON_PARAMS, MODELS
from lossmap.propagation.paths.catalogue import FEATURES

PAGE = Path(__file__).parents[3] / "docs" / "models.md"
STANDARDS = PAGE.with_name("standards.md")  # The models of ITU-R, 3GPP and NTIA have their sections there.


def first_table(heading):
    """The header and rows of the first table in a section, without their code marks."""
    text = "".join(page.read_text(encoding="utf-8") for page in (STANDARDS, PAGE) if page.exists())
    sections = dict(re.findall(r"^#+ ([^\n]+)\n(.*?)(?=^#|\Z)", text, re.M | re.S))
    table = re.search(r"(^\|.*\n)+", sections[heading], re.M)
    lines = table[0].splitlines() if table else []
    return [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines if "---" not in line]


def test_models_and_ranges():
    assert first_table("Models") == model_rows(MODELS.values())


@pytest.mark.parametrize("name", MODELS)
def test_parameters(name):
    params = MODELS[name].params
    assert first_table(name) == (param_rows(params) if params else [])


def test_shared_parameters():
    assert first_table("Terms that all models share") == param_rows(COMMON_PARAMS)


def test_path_features():
    assert first_table("Path features")[1:] == [[name, feature.summary] for name, feature in FEATURES.items()]


def test_example_runs():
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert attempted
    assert not failed
