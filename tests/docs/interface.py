"""Describes the installed lossmap's public names and commands.

``python tests/docs/interface.py > tests/docs/released.json``, run with a release, records what it promises.
"""

import argparse
import inspect
import json
from importlib import import_module

import lossmap
import lossmap.datasets
from lossmap.cli import COMMANDS


def arguments(value):
    """Name, kind and default of each argument; a required one has no default."""
    if isinstance(value, type) and issubclass(value, Exception):
        return []
    return [
        f"{each.name} {each.kind.name.lower()}" + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(value).parameters.values()
    ]


def names():
    return {
        f"{module.__name__}.{name}": arguments(getattr(module, name))
        for module in (lossmap, lossmap.datasets)
        for name in module.__all__
        if callable(getattr(module, name))
    }


def _commands(name, parser):
    positionals, flags = [], {}
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for inner, command in action.choices.items():
                yield from _commands(f"{name} {inner}", command)
            continue
        form = {"values": action.nargs, "required": action.required, "default": action.default}
        if action.option_strings:
            flags |= dict.fromkeys(action.option_strings, form)
        else:
            positionals.append(form)
    yield name, {"positionals": positionals, "flags": flags}


def commands():
    found = {}
    for name in COMMANDS:
        parser = argparse.ArgumentParser()
        import_module(f"lossmap.cli.{name}").add_arguments(parser)
        found |= _commands(name, parser)
    return json.loads(json.dumps(found, default=repr))


if __name__ == "__main__":
    parts = {"names": names(), "commands": commands()}
    lines = [
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in each.items()) + "\n}"
        for part, each in parts.items()
    ]
    print("{\n" + ",\n".join(lines) + "\n}")
