"""The public interface as plain data. Run with a release's source, this script records it.

PYTHONPATH=that-source:tests python tests/released/interface.py FILE
"""

import importlib
import inspect
import io
import json
import re
import runpy
import sys
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest import mock

_ENGINE = "operators selection settings space stopping"
_NUMERICS = "averages differences fronts gaussian process quadratic_program roughness"
MODULES = (
    *("skde", "skde.strategies", "skde.benchmark", "skde.benchmark.tuning"),
    *("skde.engine", *(f"skde.engine.{name}" for name in _ENGINE.split())),
    *("skde.numerics", *(f"skde.numerics.{name}" for name in _NUMERICS.split())),
)
COMMANDS = ("list", "compare", "reproduce", "report", "overhead", "workers")


def parameters(function):
    """Return the name, kind and default of each; a default that is no plain value is "..."."""
    found = []
    for each in inspect.signature(function).parameters.values():
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = "" if each.default is each.empty else repr(each.default) if plain else "..."
        found.append([each.name, each.kind.name, default])
    return found


def flags(command):
    """Return the options that a command of skde.benchmark lists in its help."""
    arguments = mock.patch("sys.argv", ["skde.benchmark", command, "--help"])
    with arguments, redirect_stdout(io.StringIO()) as text, suppress(SystemExit):
        runpy.run_module("skde.benchmark", run_name="__main__")
    return sorted(set(re.findall(r"--[a-z][a-z-]*[a-z]", text.getvalue().split("\n\n")[0])))


def describe():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            signed = inspect.isfunction(thing) or inspect.isclass(thing)
            signed &= name not in ("Run", "Stop", "Variable")  # which no user makes
            found[path] = parameters(thing) if signed else None
            for member in vars(thing) if isinstance(thing, type) else ():
                if not member.startswith("_") and not member.endswith("_request"):
                    value = getattr(thing, member)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    found[f"{path}.{member}"] = parameters(value) if is_method else None
    return found | {f"command {command}": flags(command) for command in COMMANDS}


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
