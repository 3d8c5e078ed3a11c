"""Turns the words of a command into problems and solvers."""

import ast
import importlib
import os
import runpy
import sys
from argparse import Namespace
from functools import reduce
from pathlib import Path
from typing import Any

from skde.benchmark.problems._catalog import MAX_DIMENSION, TuningTask, gather
from skde.benchmark.problems._problem import RETURNED, Function, Problem
from skde.benchmark.running._solver import Solver

USUAL_DIMENSION = 10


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


def _import_function(reference: str) -> Function:
    """Return the function that ``module:function`` or ``file.py:function`` names."""
    source, _, path = reference.rpartition(":")
    if not source:
        raise ValueError(f"expected module:function or file.py:function, got {reference!r}")
    names, (first, *rest) = _names_in(os.path.expanduser(source)), path.split(".")
    try:
        return reduce(getattr, rest, names[first])
    except (KeyError, AttributeError):
        raise ValueError(f"{source} has no function named {path!r}") from None


def _refuse_own_options(arguments: Namespace, reason: str) -> None:
    for name in "bounds", "vectorized", "residuals", "reference", "optimum", "threshold":
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name} cannot be used: {reason}")


def _own_problem(reference: str, arguments: Namespace) -> Problem:
    function = _import_function(reference)
    if isinstance(function, Problem):
        _refuse_own_options(arguments, f"{reference} is a Problem, which has its own")
        return function
    if not arguments.bounds:
        raise ValueError(f"{reference} needs --bounds, such as --bounds 0:10 -5:5")
    bounds, dimension = arguments.bounds, arguments.dimension
    if dimension is not None and len(bounds) not in (1, dimension):
        raise ValueError(f"--dimension is {dimension}, but --bounds has {len(bounds)} pairs")
    if dimension is not None and not 1 <= dimension <= MAX_DIMENSION:
        raise ValueError(f"--dimension must be from 1 to {MAX_DIMENSION}, got {dimension}")
    if arguments.threshold is not None and arguments.optimum is None:
        raise ValueError("--threshold is a distance from the optimum, so it needs --optimum")
    return Problem(
        reference,
        function,
        bounds * (dimension or 1) if len(bounds) == 1 else bounds,
        vectorized=bool(arguments.vectorized),
        constraints=RETURNED if arguments.returned else (),
        residuals=bool(arguments.residuals),
        reference=arguments.reference,
        optimum=arguments.optimum,
        threshold=Problem.threshold if arguments.threshold is None else arguments.threshold,
    )


def read_problems(arguments: Namespace) -> list[Any]:
    names = arguments.problems
    if not any(":" in name for name in names):
        _refuse_own_options(arguments, "it is for module:function only, such as model.py:misfit")
    return [_own_problem(name, arguments) if ":" in name else name for name in names]


def _usual_solvers(first_problem: Any) -> list[str]:
    task = gather(first_problem, USUAL_DIMENSION, [1])[0]
    if isinstance(task, TuningTask):
        return ["auto", "tpe", "random"]
    if task.reference is not None:
        return ["auto", "jade", "random"]
    told = ["auto:residuals=True"] if task.residuals else []
    return [*told, "auto", "lshade", "jade", "nmside", "ede", "best1bin", "scipy"]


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


def read_solvers(arguments: Namespace, first_problem: Any) -> dict[str, Solver]:
    shared = {} if arguments.maxiter is None else {"maxiter": arguments.maxiter}
    solvers = {}
    for word in arguments.solvers or _usual_solvers(first_problem):
        name, colon, options = word.partition(":")
        solver = Solver(name, **shared | _options(options))
        solvers[solver._label + colon + options.strip()] = solver
    return solvers
