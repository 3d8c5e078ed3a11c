"""Problems and solvers from the words that name them on a command line."""

import ast
import importlib
import os
import runpy
import sys
from functools import reduce
from pathlib import Path
from typing import Any

from skde.benchmark.problems._catalog import MAX_DIMENSION
from skde.benchmark.problems._problem import RETURNED, Problem
from skde.benchmark.running._solver import Solver
from skde.engine._checks import whole_number


def _names_in(source: str) -> dict[str, Any]:
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise FileNotFoundError(f"there is no file {source}")
        sys.path.append(str(Path(source).resolve().parent))  # for the files beside it
    try:
        if source.endswith(".py"):
            return runpy.run_path(source)
        return vars(importlib.import_module(source))
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name
        if not f"{source}.".startswith(f"{absent}."):
            error.add_note(f"This was while loading {source}.")
        raise


def _import(word: str) -> Any:
    source, _, path = word.rpartition(":")
    if not source:
        raise ValueError(f"expected module:function or file.py:function, got {word!r}")
    names, (first, *rest) = _names_in(os.path.expanduser(source)), path.split(".")
    try:
        return reduce(getattr, rest, names[first])
    except (KeyError, AttributeError):
        raise ValueError(f"{source} has no function named {path!r}") from None


def own_problem(word: str, given: dict[str, Any], dimension: int | None, returned: bool) -> Problem:
    """Return what ``module:function`` or ``file.py:function`` names, with the `given` arguments."""
    function = _import(word)
    if isinstance(function, Problem):
        if given:
            raise ValueError(f"{word} is a Problem, which has its own --{min(given)}")
        return function
    if "bounds" not in given:
        raise ValueError(f"{word} needs --bounds, such as --bounds 0:10 -5:5")
    if "threshold" in given and "optimum" not in given:
        raise ValueError("--threshold is a distance from the optimum, so it needs --optimum")
    bounds = given["bounds"]
    if dimension is not None and len(bounds) == 1:
        bounds = bounds * whole_number("--dimension", dimension, 1, MAX_DIMENSION)
    if dimension not in (None, len(bounds)):
        raise ValueError(f"--dimension is {dimension}, but --bounds has {len(bounds)} pairs")
    constraints = RETURNED if returned else ()
    return Problem(word, function, **given | {"bounds": bounds}, constraints=constraints)


def _options(text: str) -> dict[str, Any]:
    """Read ``key=value,...`` with Python's literals as values. A bare word is a string."""
    try:
        call = ast.parse(f"options({text})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args or not all(k.arg for k in call.keywords):
            raise ValueError
        return {
            str(k.arg): k.value.id if isinstance(k.value, ast.Name) else ast.literal_eval(k.value)
            for k in call.keywords
        }
    except (SyntaxError, ValueError):
        raise ValueError(f"expected options such as polish=False,popsize=5, got {text!r}") from None


def read_solvers(words: list[str], shared: dict[str, Any]) -> dict[str, Solver]:
    """Return a solver for each ``name`` or ``name:key=value,...``, by its label."""
    solvers = {}
    for word in words:
        name, colon, options = word.partition(":")
        solver = Solver(name, **shared | _options(options))
        solvers[solver._label + colon + options.strip()] = solver
    return solvers
