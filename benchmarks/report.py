"""From measured figures to the manual. This is a plugin of pytest, which conftest.py loads.

A benchmark keeps a figure with the fixture ``record``, and holds one against its aim with ``target``. A
function under ``@block`` turns figures into the text between two comments of a page::

    def test_walk(record, target):
        record("walk", {"rate": rate})
        target("Links walked each second", rate, at_least=1000)

    @block("docs/links.md")
    def walk_speed(figures):  # Fills <!-- walk_speed --> ... <!-- /walk_speed -->
        return f"One thread walks {figures['walk']['rate']:,.0f} links a second."

A block that asks for a figure which this run did not measure stays as it is, so single modules can be run.
Without ``--publish`` everything is only printed.
"""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
TARGETS_PAGE = ROOT / "docs/performance.md"
TARGETS_HEADER = "Figure", "Measured", "Target", "Verdict", "Benchmark"

_BLOCKS, _WRITERS = [], []


def block(page):
    """Register a function of the figures, whose text goes between the comments that bear its name."""

    def register(function):
        _BLOCKS.append((ROOT / page, function))
        return function

    return register


def writer(function):
    """Register a function of the figures that writes a file of its own, such as a chart."""
    _WRITERS.append(function)
    return function


def table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def _find(page, name):
    text = page.read_text(encoding="utf-8")
    found = re.search(f"<!-- {name} -->(.*?)<!-- /{name} -->", text, re.DOTALL)
    if not found:
        raise ValueError(f"{page} lacks the comments <!-- {name} --> and <!-- /{name} -->")
    return found


def fill(page, name, text):
    """Put text between two comments: as a paragraph, or inline if they share a line."""
    found = _find(page, name)
    inside = f"\n\n{text}\n\n" if "\n" in found[1] else text
    page.write_text(found.string[: found.start(1)] + inside + found.string[found.end(1) :], encoding="utf-8")


class NotMeasuredError(KeyError):
    """A block asked for a figure that this run lacks."""


class Figures(dict):
    def __missing__(self, name):
        raise NotMeasuredError(name)


@dataclass(frozen=True, kw_only=True)
class Target:
    name: str
    value: float
    at_least: float | None
    at_most: float | None
    unit: str
    module: str

    @property
    def met(self):
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    @property
    def row(self):
        bounds = {"at least": self.at_least, "at most": self.at_most}
        aim = " and ".join(f"{word} {bound:,g}" for word, bound in bounds.items() if bound is not None)
        value = f"{self.value:,.0f}" if abs(self.value) >= 100 else f"{self.value:.3g}"
        unit = f" {self.unit}".rstrip()
        return self.name, value + unit, aim + unit, "met" if self.met else "**missed**", self.module


class Run:
    """What one session of pytest measured."""

    def __init__(self):
        self.figures, self.targets, self.module = Figures(), {}, ""
        self.passed, self.collected, self.lines = set(), set(), []

    def target_rows(self):
        """The page's rows with this run's in their place, misses first."""
        unfinished = {_module(test) for test in self.collected - self.passed}
        whole = {_module(test) for test in self.passed} - unfinished
        lines = _find(TARGETS_PAGE, "targets")[1].strip().splitlines()[2:]
        old = [tuple(line[2:-2].split(" | ")) for line in lines]
        rows = {row[0]: row for row in old if row[-1] not in whole}
        rows |= {name: each.row for name, each in self.targets.items()}
        return sorted(rows.values(), key=lambda row: (row[3] == "met", row[-1]))

    def finish(self, publish):
        """Make every block that can be made. Returns whether none of them broke."""
        sound = True
        for page, function in [*_BLOCKS, *((None, each) for each in _WRITERS if publish)]:
            name = function.__name__
            try:
                text = function(self.figures)
                if page:
                    self.lines += [f"{page.relative_to(ROOT)}, {name}:", text, ""]
                    fill(page, name, text) if publish else _find(page, name)
            except NotMeasuredError as missing:
                self.lines.append(f"{name} stays as it is: {missing} was not measured")
            except Exception as error:  # One broken block must not cost the figures of a long run.
                self.lines.append(f"ERROR in {name}: {error!r}")
                sound = False
        if publish and self.targets:
            fill(TARGETS_PAGE, "targets", table(TARGETS_HEADER, self.target_rows()))
        for name, value, aim, *_ in (each.row for each in self.targets.values()):
            self.lines.append(f"{'met   ' if self.targets[name].met else 'MISSED'} {name}: {value} ({aim})")
        return sound


_RUN = Run()


def _module(test):
    return Path(test.partition("::")[0]).stem


def pytest_addoption(parser):
    parser.addoption("--publish", action="store_true", help="write the measured figures into the manual")
    parser.addoption("--figures", type=Path, help="JSON file that collects the measured figures")


def pytest_itemcollected(item):
    _RUN.collected.add(item.nodeid)


def pytest_runtest_logstart(nodeid):
    _RUN.module = _module(nodeid)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """What a failing benchmark measured is not published."""
    before = Figures(_RUN.figures), dict(_RUN.targets)
    try:
        result = yield
    except BaseException:
        _RUN.figures, _RUN.targets = before
        raise
    # One test named on the command line hides its siblings, so its module does not count as whole.
    if not any("::" in argument for argument in item.config.args):
        _RUN.passed.add(item.nodeid)
    return result


def pytest_sessionfinish(session):
    if not _RUN.finish(session.config.getoption("--publish")):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("figures and targets")
    for line in _RUN.lines:
        terminalreporter.line(line)


@pytest.fixture(scope="session")
def record(request):
    """Keep a figure under a name. Blocks get it as JSON gives it back."""
    path = request.config.getoption("--figures")

    def keep(name, value):
        print(f"\n{name} = {value}")
        _RUN.figures[name] = json.loads(json.dumps(value, default=float))
        if path:
            figures = json.loads(path.read_text()) if path.exists() else {}
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(figures | {name: _RUN.figures[name]}, indent=1))

    return keep


@pytest.fixture(scope="session")
def target(record):
    """Hold a figure against its aim. A miss is printed and published, and fails nothing."""

    def hold(name, value, *, at_least=None, at_most=None, unit=""):
        assert at_least is not None or at_most is not None, "a target needs a bound"
        record(name, value := float(value))
        _RUN.targets[name] = Target(
            name=name, value=value, at_least=at_least, at_most=at_most, unit=unit, module=_RUN.module
        )

    return hold
