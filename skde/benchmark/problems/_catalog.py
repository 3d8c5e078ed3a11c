"""Problems and suites by name."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

from skde.engine._checks import whole_number

from ._problem import Problem
from .suites import _cec2005, _everyday, _fits, _fronts, _packaged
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
Builder = Callable[[int, int], Problem]  # takes the dimension and the instance


def _classic(form: str, name: str, dimension: int, instance: int) -> Problem:
    matrix = random_rotation(name, dimension, instance) if "rotated" in form else None
    return classic(name, dimension, instance, shifted="shifted" in form, matrix=matrix)


def _family(
    pattern: str, keys: Iterable[Any], build: Callable[[Any, int, int], Problem]
) -> dict[str, Builder]:
    return {pattern.format(key): partial(build, key) for key in keys}


# A lambda drops what its problems do not take: the instance, and for some the dimension too.
_SUITES = {
    **{
        form.rstrip("_") or "classic": _family(form + "{}", CLASSIC, partial(_classic, form))
        for form in _FORMS
    },
    "cec2005": _family("cec2005_f{}", _cec2005.NUMBERS, lambda n, d, _: _cec2005.cec2005(n, d)),
    **{
        f"cec{year}": _family(f"cec{year}_f{{}}", numbers, partial(_packaged.cec, year))
        for year, numbers in _packaged.CEC_NUMBERS.items()
    },
    "gtop": _family("{}", _packaged.MISSIONS, lambda name, *_: _packaged.gtop(name)),
    "bbob": _family("bbob_f{}", _packaged.BBOB_NUMBERS, _packaged.bbob),
    "bbob_mixint": _family("bbob_mixint_f{}", _packaged.BBOB_NUMBERS, _packaged.mixed_integer),
    "everyday": _family("{}", _everyday.EVERYDAY, lambda name, *_: _everyday.everyday(name)),
    "constrained": _family("{}", CONSTRAINED, lambda name, *_: CONSTRAINED[name]),
    "inequalities": _family("{}", INEQUALITIES, lambda name, *_: CONSTRAINED[name]),
    "fits": _family("{}", _fits.NIST, lambda name, *_: _fits.nist(name))
    | _family("peaks{}", _fits.PEAK_COUNTS, lambda count, _, i: _fits.peaks(count, i)),
    "fronts": _family("{}", _fronts.FRONTS, lambda name, d, _: _fronts.FRONTS[name](d)),
    "bbob_pairs": _family("bbob_f{0[0]}_f{0[1]}", _fronts.PAIRS, _fronts.pair),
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
    from skde.benchmark.tuning._tasks import LIVE_TASKS, TABLE_TASKS  # a slow import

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


def gather(given: Any, dimension: int = 10, instances: Iterable[int] = (1,)) -> list[Task]:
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


def plain_problems(given: Any, dimension: int = 10) -> list[Any]:
    """Gather problems that can go straight to either library's ``differential_evolution``."""
    problems = gather(given, dimension)
    for each in problems:
        plain = isinstance(each, Problem) and each.optimum is not None and each.reference is None
        if not plain or any(getattr(each, name) for name in ("constraints", "spoil", "noise")):
            raise ValueError(
                f"{each.name} cannot be used: that needs one exact value, a known optimum and no "
                "constraints"
            )
    return problems
