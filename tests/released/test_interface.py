"""Every call that a release accepted is still accepted, with the same defaults."""

import functools
import importlib
import json

import pytest
from released import calls, interface

RELEASED = [
    json.loads(path.read_text()) for path in calls.SAMPLES.parent.glob("released*/interface.json")
]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def look_up(path):
    module, name = path.split(":")
    return functools.reduce(getattr, name.split("."), importlib.import_module(module))


def breaks(old, new):
    """Return the parameters whose change could break a call."""
    positions = [each for each in old if each[1] in POSITIONAL]
    moved = [was for was, now in zip(positions, new) if was[0] != now[0]]
    relaxed = [[name, kind, ""] for name, kind, _ in new]  # a parameter may gain a default
    lost = [each for each in old if each not in new + relaxed]
    required = [each for each in new if each not in old and not each[2] and "VAR" not in each[1]]
    return [each[0] for each in moved + lost + required]


@pytest.mark.parametrize("module", interface.MODULES)
def test_names_and_signatures_hold(module):
    recorded = [
        item for each in RELEASED for item in each.items() if item[0].startswith(f"{module}:")
    ]
    broken = {}
    for path, old in recorded:
        thing = look_up(path)
        if old is not None and (names := breaks(old, interface.parameters(thing))):
            broken[path] = names
        assert path.split(":")[1].split(".")[0] in importlib.import_module(module).__all__
    assert recorded and broken == {}


@pytest.mark.parametrize("command", interface.COMMANDS)
def test_a_command_keeps_its_flags(command):
    released = {flag for each in RELEASED for flag in each.get(f"command {command}", [])}
    assert released <= set(interface.flags(command))


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda a=0, b=1, *, c=2: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, b=2, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, b=1, *, c=2, d: 0, ["d"]),
    ],
)
def test_the_comparison_notices_a_break(new, broken):
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert breaks(old, interface.parameters(new)) == broken
