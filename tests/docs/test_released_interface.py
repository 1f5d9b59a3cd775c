"""No released name, argument, command or flag vanishes, moves, or changes its default."""

import json
from pathlib import Path

import pytest

from docs import interface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
_WIDER = {None: ("?", "+", "*"), "+": ("*",), "?": ("*",)}  # By argparse's nargs.


def broken_calls(old, new):
    """Why a call that was written against the old arguments might fail, or mean something else."""
    old, new = ({name: rest for name, *rest in (each.split(" ", 2) for each in both)} for both in (old, new))
    faults = [
        f"{name} is new and required"
        for name, (kind, *default) in new.items()
        if name not in old and not default and not kind.startswith("var_")
    ]
    for place, (name, (kind, *default)) in enumerate(old.items()):
        if name not in new:
            faults.append(f"{name} is gone")
        elif new[name][0] != kind and (kind, new[name][0]) != ("keyword_only", "positional_or_keyword"):
            faults.append(f"{name} is now {new[name][0]}")
        elif kind.startswith("positional") and list(new).index(name) != place:
            faults.append(f"{name} has moved")
        elif default and new[name][1:] != default:
            faults.append(f"{name} has another default")
    return faults


def broken_commands(old, new):
    """The same for a command line. A default of None leaves the choice to the function that is called."""
    before, after = (each["flags"] | dict(enumerate(each["positionals"])) for each in (old, new))
    faults = [
        f"{key} is now required"
        for key, form in after.items()
        if form["required"] and not before.get(key, {}).get("required")
    ]
    for key, form in before.items():
        if key not in after:
            faults.append(f"{key} is gone")
        elif after[key]["values"] not in (form["values"], *_WIDER.get(form["values"], ())):
            faults.append(f"{key} takes another number of values")
        elif (
            None not in (form["default"], after[key]["default"]) and form["default"] != after[key]["default"]
        ):
            faults.append(f"{key} has another default")
    return faults


@pytest.mark.parametrize("name", RELEASED["names"])
def test_calls_keep_working(name):
    assert broken_calls(RELEASED["names"][name], interface.names()[name]) == []


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_keep_working(name):
    assert broken_commands(RELEASED["commands"][name], interface.commands()[name]) == []


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is now keyword_only"),
        (lambda a, b=1, *, c=3: 0, "c has another default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_each_kind_of_break_is_seen(new, fault):
    old = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert broken_calls(old, interface.arguments(new)) == ([fault] if fault else [])
