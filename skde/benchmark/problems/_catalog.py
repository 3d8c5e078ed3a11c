"""Problems and suites by name."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from skde.engine._checks import whole_number

from ._problem import Problem
from .suites import _cec2005, _fits, _fronts, _packaged
from .suites._classic import CLASSIC, classic, random_rotation
from .suites._constrained import CONSTRAINED, INEQUALITIES

MAX_DIMENSION = 10_000
_MAX_ROTATED_DIMENSION = 1000  # making a rotation takes cubic time
_FORMS = ("", "shifted_", "rotated_", "shifted_rotated_")


@dataclass(frozen=True)
class TuningTask:
    """A hyperparameter search, which has a space of its own in place of a box."""

    name: str
    dimension: int = 0
    instance: int = 1


Task = Problem | TuningTask


def _classic(form: str, name: str, dimension: int, instance: int) -> Problem:
    matrix = random_rotation(name, dimension, instance) if "rotated" in form else None
    return classic(name, dimension, instance, shifted="shifted" in form, matrix=matrix)


def _sized(build: Callable[[int], Problem]) -> Callable[[int, int], Problem]:
    """For a problem that has no instances."""
    return lambda dimension, instance: build(dimension)


def _fixed(build: Callable[[str], Problem], name: str) -> Callable[[int, int], Problem]:
    """For a problem that has its own number of variables too."""
    return lambda dimension, instance: build(name)


def _peaks(count: int, dimension: int, instance: int) -> Problem:
    return _fits.peaks(count, instance)


_SUITES: dict[str, dict[str, Callable[[int, int], Problem]]] = {
    **{
        form.rstrip("_") or "classic": {
            form + name: partial(_classic, form, name) for name in CLASSIC
        }
        for form in _FORMS
    },
    "cec2005": {
        f"cec2005_f{number}": _sized(partial(_cec2005.cec2005, number))
        for number in _cec2005.NUMBERS
    },
    **{
        f"cec{year}": {f"cec{year}_f{n}": _sized(partial(_packaged.cec, year, n)) for n in numbers}
        for year, numbers in _packaged.CEC_NUMBERS.items()
    },
    "gtop": {name: _fixed(_packaged.gtop, name) for name in _packaged.MISSIONS},
    "bbob": {f"bbob_f{n}": partial(_packaged.bbob, n) for n in _packaged.BBOB_NUMBERS},
    "bbob_mixint": {
        f"bbob_mixint_f{n}": partial(_packaged.mixed_integer, n) for n in _packaged.BBOB_NUMBERS
    },
    "constrained": {name: _fixed(CONSTRAINED.__getitem__, name) for name in CONSTRAINED},
    "inequalities": {name: _fixed(CONSTRAINED.__getitem__, name) for name in INEQUALITIES},
    "fits": {name: _fixed(_fits.nist, name) for name in _fits.NIST}
    | {f"peaks{count}": partial(_peaks, count) for count in _fits.PEAK_COUNTS},
    "fronts": {name: _sized(build) for name, build in _fronts.FRONTS.items()},
    "bbob_pairs": {"bbob_f{}_f{}".format(*n): partial(_fronts.pair, n) for n in _fronts.PAIRS},
}
_BUILDERS = {name: build for suite in _SUITES.values() for name, build in suite.items()}
# No default of skde may be tuned on these, or they would no longer be a fair test. Of the sixteen
# TandEM sequences that tuning has not used, every second is here, so that they do not dominate.
_HELD_OUT = [
    *("cassini1", "gtoc1", "messenger", "rosetta", "sagas"),
    *(f"tandem{number}" for number in (2, 5, 7, 12, 14, 16, 19, 22)),
    *_SUITES["cec2019"],
    *_SUITES["cec2022"],
]
_SUITES["held_out"] = {name: _BUILDERS[name] for name in _HELD_OUT}


def plain_name(name: str) -> str:
    """Return `name` in the form in which letter case and ``-`` for ``_`` make no difference."""
    return name.strip().lower().replace("-", "_")


def suites() -> dict[str, list[str]]:
    """Return the names of the problems in each suite."""
    from skde.benchmark.tuning._tasks import (  # loads scikit-learn and Optuna
        LIVE_TASKS,
        TABLE_TASKS,
    )

    tuning = {"tuning_live": list(LIVE_TASKS), "tuning_tables": list(TABLE_TASKS)}
    return {name: list(suite) for name, suite in _SUITES.items()} | tuning


def _unknown(name: str, known: Iterable[str]) -> ValueError:
    near = difflib.get_close_matches(plain_name(name), list(known))
    hint = f"Did you mean {' or '.join(near)}? " if near else ""
    return ValueError(
        f"Unknown problem {name!r}. {hint}`python -m skde.benchmark list` shows them all."
    )


def get_problem(name: str, dimension: int = 10, instance: int = 1) -> Problem:
    """Return a built-in problem.

    Parameters
    ----------
    name : str
        Such as ``"rastrigin"``, ``"shifted_rotated_ackley"``, ``"cec2005_f9"``, ``"bbob_f8"`` or
        ``"g06"``. ``python -m skde.benchmark list`` shows them all.
    dimension : int, default 10
        The number of variables, up to 10,000, or 1000 if rotated or from BBOB. A problem
        of a fixed size, such as a design, a fit or a trajectory, keeps its own.
    instance : int, default 1
        The seed of the shift and the rotation, or the BBOB instance.

    Returns
    -------
    Problem

    Examples
    --------
    >>> problem = get_problem("shifted_rastrigin", 5)
    >>> problem(problem.solution)
    0.0
    """
    if plain_name(name) not in _BUILDERS:
        raise _unknown(name, _BUILDERS)
    rotated = plain_name(name).removeprefix("shifted_").startswith(("rotated_", "bbob_"))
    most = _MAX_ROTATED_DIMENSION if rotated else MAX_DIMENSION
    dimension = whole_number("dimension", dimension, 1, most)
    return _BUILDERS[plain_name(name)](dimension, whole_number("instance", instance, 1))


def _tuning_tasks(name: str) -> list[Task]:
    groups = suites()
    tasks = groups["tuning_live"] + groups["tuning_tables"]
    groups |= {plain_name(task): [task] for task in tasks}
    if plain_name(name) not in groups:
        raise _unknown(name, [*groups, *_BUILDERS])
    return [TuningTask(task) for task in groups[plain_name(name)]]


def _named(name: str, dimension: int, instances: list[int]) -> list[Task]:
    key = plain_name(name)
    if key not in _SUITES and key not in _BUILDERS:
        return _tuning_tasks(name)
    problems = (
        get_problem(each, dimension, i) for each in _SUITES.get(key, [key]) for i in instances
    )
    # A problem that has no instances comes back the same for each number.
    return list({(problem.name, problem.instance): problem for problem in problems}.values())


def gather(given: Any, dimension: int, instances: Iterable[int]) -> list[Task]:
    """Turn problems, their names and the names of suites into a list without repeats."""
    instances = list(instances) if isinstance(instances, Iterable) else [instances]
    tasks: dict[tuple[str, int, int], Task] = {}
    for item in [given] if isinstance(given, str) or callable(given) else given:
        if not isinstance(item, str | Problem):
            raise TypeError(f"expected a name or Problem(name, function, bounds), not {item!r}")
        for task in _named(item, dimension, instances) if isinstance(item, str) else [item]:
            key = task.name, task.dimension, task.instance
            if isinstance(item, Problem) and tasks.get(key, item) is not item:
                raise ValueError(f"two problems are named {task.name!r}")
            tasks.setdefault(key, task)
    if not tasks:
        raise ValueError("there is no problem to run: give at least one, and one instance")
    return list(tasks.values())
