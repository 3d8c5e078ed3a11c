"""The solvers that a comparison can run: skde's strategies and their peers."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

import skde
from skde.benchmark._optional import require
from skde.benchmark.problems._catalog import Task, TuningTask, plain_name
from skde.engine import Box
from skde.engine._checks import whole_number
from skde.engine.persistence._fingerprint import without_addresses
from skde.strategies import Classic
from skde.strategies._registry import resolve

from ._recorder import Recorder

_MINION = {
    f"minion_{name.lower()}": name
    for name in (
        *("DE", "JADE", "LSHADE", "jSO", "ARRDE", "LSRTDE", "RDEX", "LSHADE_cnEpSin"),
        *("NLSHADE_RSP", "j2020", "CMAES", "RCMAES", "BIPOP_aCMAES"),
    )
}
TUNING_PEERS = ("random", "tpe", "gp")


class Solver:
    """A strategy or a peer, with further arguments for its call.

    Parameters
    ----------
    strategy : str or Strategy
        Anything that ``strategy=`` takes, or a peer such as ``"scipy"`` or ``"minion_jso"``.
    **options
        Arguments of skde's or SciPy's ``differential_evolution``, or minionpy's options.

    Examples
    --------
    >>> Solver("scipy", popsize=5)
    Solver('scipy', popsize=5)
    """

    def __init__(self, strategy: Any, **options: Any) -> None:
        name = plain_name(strategy) if isinstance(strategy, str) else ""
        self._peer = name if name in PEERS or name in TUNING_PEERS else None
        self._label = self._peer or _resolve(strategy).name
        self.strategy = self._peer or strategy
        self.options = options
        for reserved in sorted(options.keys() & {"maxfev", "rng", "seed", "workers"}):
            raise ValueError(f"{reserved} cannot be an option of a Solver: the comparison sets it")
        if options.get("maxiter") is not None:
            whole_number("maxiter", options["maxiter"], 0)

    def __repr__(self) -> str:
        strategy = self._peer or resolve(self.strategy)
        parts = [repr(strategy), *(f"{key}={self.options[key]!r}" for key in sorted(self.options))]
        return without_addresses(f"Solver({', '.join(parts)})")


def _resolve(strategy: Any) -> Any:
    try:
        return resolve(strategy)
    except ValueError as error:
        peers = ", ".join(dict.fromkeys([*PEERS, *TUNING_PEERS]))
        raise ValueError(f"{error}\nThe peers are {peers}.") from None


def _as_solver(given: Any) -> Solver:
    return given if isinstance(given, Solver) else Solver(given)


def labelled(given: Any) -> dict[str, Solver]:
    """Return the solvers by the labels that they have in tables."""
    if isinstance(given, Mapping):
        solvers = {label: _as_solver(each) for label, each in given.items()}
    else:
        several = hasattr(given, "__iter__") and not isinstance(given, str)
        solvers = {}
        for solver in map(_as_solver, given if several else [given]):
            if repr(solvers.setdefault(solver._label, solver)) != repr(solver):
                raise ValueError(
                    f"two solvers are named {solver._label!r}; pass a dict to give them labels"
                )
    if not solvers:
        raise ValueError("there is no solver to run: give at least one")
    return solvers


def check_fit(solver: Solver, task: Task, budget: float) -> None:
    """Raise an error if `solver` cannot run `task`."""
    objection = _objection(solver, task, budget)
    if objection:
        raise ValueError(f"{solver._label} cannot run {task.name}: {objection}")
    if solver._peer in _MINION:
        require("minionpy")


def _objection(solver: Solver, task: Task, budget: float) -> str | None:
    peer, tuning = solver._peer, isinstance(task, TuningTask)
    if budget == math.inf and (tuning or peer not in (None, "scipy")):
        return "that needs a budget"
    if isinstance(task, TuningTask):
        if peer not in (None, *TUNING_PEERS):
            return f"the peers for tuning are {', '.join(TUNING_PEERS)}"
        return "a tuner takes no options" if solver.options else None
    if peer not in (None, *PEERS):
        return "it is for tuning tasks only"
    if peer == "random" and solver.options:
        return "it takes no options"
    if peer in _MINION and "maxiter" in solver.options:
        return "maxiter is for skde and SciPy"
    if peer in _MINION and (task.constraints or task.integrality is not None):
        return "minionpy takes neither constraints nor integers"
    return None


def solve(solver: Solver, recorder: Recorder, seed: int, **extra: Any) -> OptimizeResult | None:
    """Run `solver` on the recorder's problem; return its own result if it gives one."""
    options = solver.options | extra
    if solver._peer is None:
        return _skde(recorder, seed, strategy=solver.strategy, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as trust-constr's advice, once for each run
        return PEERS[solver._peer](recorder, seed, **options)


def _skde(recorder: Recorder, seed: int, **options: Any) -> OptimizeResult:
    problem = recorder.problem
    arguments: dict[str, Any] = {"rng": seed, "integrality": problem.integrality}
    if problem.constraints:
        arguments |= {"constraints": recorder.counted(problem.constraints)}
        arguments |= {"eq_tol": problem.eq_tol}
    elif recorder.goal > -math.inf:  # with constraints the recorder alone judges feasibility
        arguments |= {"target": recorder.goal}
    if recorder.budget < math.inf:
        arguments |= {"maxfev": recorder.budget}
        # Batches only save time, except that they would change how SciPy's strategies update.
        if problem.vectorized and not isinstance(resolve(options["strategy"]), Classic):
            arguments |= {"vectorized": True}
    return skde.differential_evolution(recorder, problem.bounds, **arguments | options)


def _scipy(recorder: Recorder, seed: Any, **options: Any) -> OptimizeResult:
    problem = recorder.problem
    return scipy.optimize.differential_evolution(
        recorder,
        problem.bounds,
        constraints=recorder.counted(problem.banded_constraints),
        integrality=problem.integrality,
        rng=seed,
        **options,
    )


def _scipy_restarts(recorder: Recorder, seed: int, **options: Any) -> None:
    """Restart SciPy under a tight tolerance, leaving each run a tenth of what remains to polish."""
    rng = np.random.default_rng(seed)
    members = options.get("popsize", 15) * recorder.problem.dimension
    while not recorder.finished:
        generations = int(0.9 * (recorder.budget - recorder.count)) // members - 1
        _scipy(recorder, rng, **{"tol": 0, "atol": 1e-10, "maxiter": max(generations, 1)} | options)


def _random(recorder: Recorder, seed: int) -> None:
    problem, rng = recorder.problem, np.random.default_rng(seed)
    box = Box(problem.bounds, problem.integrality)
    while not recorder.finished:
        count = int(min(100, recorder.budget - recorder.count))
        recorder(box.decode(rng.uniform(box.lower, box.upper, (count, box.dimension))).T)


def _minion(algorithm: str, recorder: Recorder, seed: int, **options: Any) -> None:
    def objective(rows: Any) -> list[float]:
        # The callback ends the run, but only after the generation under way.
        return [1e30] * len(rows) if recorder.finished else recorder(np.array(rows).T).tolist()

    # Its DEs do not restart, so a tolerance would only leave budget unspent.
    patient = {} if "CMA" in algorithm else {"x_tol": -1.0, "f_tol": -1.0}
    require("minionpy").Minimizer(
        objective,
        list(map(tuple, recorder.problem.bounds.tolist())),
        algo=algorithm,
        maxevals=int(recorder.budget),
        seed=seed,
        options=patient | options or None,
        callback=lambda _: recorder.finished,
    ).optimize()


PEERS: dict[str, Callable[..., OptimizeResult | None]] = {
    "scipy": _scipy,
    "scipy_restarts": _scipy_restarts,
    "random": _random,
    **{name: partial(_minion, algorithm) for name, algorithm in _MINION.items()},
}
