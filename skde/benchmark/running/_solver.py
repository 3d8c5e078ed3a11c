"""A solver in a comparison: one of skde's strategies or a peer, with its options."""

import difflib
import inspect
import json
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

import skde
from skde.benchmark._optional import require
from skde.benchmark.problems._catalog import Task, TuningTask, plain_name
from skde.benchmark.problems._problem import FIT, FRONT, VALUE, Function, Problem
from skde.engine._checks import whole_number
from skde.persistence._digest import summary, without_addresses
from skde.persistence._identity import strategy_identity
from skde.persistence.migrations._identities import released_repr
from skde.strategies import Classic
from skde.strategies._registry import resolve

from ._peers import PEERS, TUNING_PEERS
from ._recorder import Recorder

_NEEDS = {VALUE: "a single value", FIT: "a fit with residuals", FRONT: "several objectives"}


class Solver:
    """A strategy or a peer, with further arguments for its call.

    Parameters
    ----------
    strategy : str or Strategy
        Anything that ``strategy=`` takes, or a peer such as ``"scipy"`` or ``"minion_jso"``.
    **options
        Arguments of `skde.differential_evolution` or `skde.pareto_front`, or of the peer's call.
        With ``batch_size``, which SciPy and "cma" take too, a batch is charged in whole rounds of
        that many points.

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
        if options.get("batch_size") is not None:
            options["batch_size"] = whole_number("batch_size", options["batch_size"], 1)

    def __repr__(self) -> str:
        return f"Solver({_text(self, repr, repr)})"


def _text(solver: Solver, strategy_text: Callable[[Any], str], text: Callable[[Any], str]) -> str:
    name = repr(solver._peer) if solver._peer else strategy_text(resolve(solver.strategy))
    options = (f"{key}={text(value)}" for key, value in sorted(solver.options.items()))
    return without_addresses(", ".join([name, *options]))


def _option_identity(value: Any) -> str:
    if callable(value):
        return getattr(value, "__qualname__", type(value).__qualname__)
    return json.dumps(summary(tuple(value) if isinstance(value, list) else value))


def identity(solver: Solver) -> str:
    """Return a text that tells solvers apart, and that no later release changes."""
    return _text(solver, strategy_identity, _option_identity)


def released_identity(solver: Solver) -> str:
    """Return the text by which results of format 1 know the solver."""
    return f"Solver({_text(solver, released_repr, repr)})"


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
            if identity(solvers.setdefault(solver._label, solver)) != identity(solver):
                raise ValueError(
                    f"two solvers are named {solver._label!r}; pass a dict to give them labels"
                )
    if not solvers:
        raise ValueError("there is no solver to run: give at least one")
    return solvers


def check_can_run(solver: Solver, task: Task, budget: float) -> None:
    """Raise an error if `solver` cannot run `task`."""
    if objection := _objection(solver, task, budget):
        raise ValueError(f"{solver._label} cannot run {task.name}: {objection}")
    if solver._peer in PEERS:
        require(PEERS[solver._peer].package)


def _objection(solver: Solver, task: Task, budget: float) -> str | None:
    peer, tuning = solver._peer, isinstance(task, TuningTask)
    if budget == math.inf and (tuning or peer not in (None, "scipy")):
        return "that needs a budget"
    if isinstance(task, TuningTask):
        if peer not in (None, *TUNING_PEERS):
            return f"the peers for tuning are {', '.join(TUNING_PEERS)}"
        return "a tuner takes no options" if solver.options else None
    if solver.options.get("batch_size") and task.separate_constraints:
        return "rounds are counted only if the constraints are returned with the value"
    if peer is None:
        return _own_objection(solver.options, task)
    return _peer_objection(peer, solver.options, task)


def _own_objection(options: Mapping[str, Any], problem: Problem) -> str | None:
    known = inspect.signature(_function_for(problem)).parameters
    for name in sorted(options.keys() - known.keys()):
        near = difflib.get_close_matches(name, known, 1)
        return f"there is no option {name!r}" + "".join(f". Did you mean {each}?" for each in near)
    wrong = options.get("residuals") and not problem.residuals
    return "that problem has no residuals" if wrong else None


def _function_for(problem: Problem) -> Callable[..., OptimizeResult]:
    return skde.differential_evolution if problem.reference is None else skde.pareto_front


def _peer_objection(name: str, options: Mapping[str, Any], problem: Problem) -> str | None:
    if name not in PEERS:
        return "it is for tuning tasks only"
    peer = PEERS[name]
    if problem.kind not in peer.kinds:
        return f"it needs {_NEEDS[peer.kinds[0]]}"
    if name == "random" and options:
        return "it takes no options"
    if "batch_size" in options and not peer.takes_batches:
        return "it takes no batch_size"
    if "maxiter" in options and not name.startswith("scipy"):
        return "maxiter is for skde and SciPy's differential_evolution"
    if problem.constraints and not peer.takes_constraints:
        return "it takes no constraints"
    if np.any(problem.integrality) and not peer.takes_integers:
        return "it takes no integers"
    return None


def solve(solver: Solver, recorder: Recorder, seed: int, **extra: Any) -> OptimizeResult | None:
    """Run `solver` on the recorder's problem; return its own result if it gives one."""
    options = solver.options | extra
    if solver._peer is None:
        return _skde(recorder, seed, strategy=_plain(solver.strategy), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as trust-constr's advice, once for each run
        return PEERS[solver._peer].run(recorder, seed, **options)


def _plain(strategy: Any) -> Any:
    """SciPy's names mean SciPy's algorithms here, though in a call "best1bin" runs the default."""
    if isinstance(strategy, str) and isinstance(settings := resolve(strategy), Classic):
        return replace(settings, updating="immediate")
    return strategy


def _skde(recorder: Recorder, seed: int, **options: Any) -> OptimizeResult:
    problem = recorder.problem
    arguments: dict[str, Any] = {"rng": seed, "integrality": problem.integrality}
    function: Function = recorder.outputs if options.get("residuals") else recorder
    if problem.returns_constraints:
        function = recorder.simulate if options.get("residuals") else recorder.with_constraints
        arguments |= {"constraints": problem.constraints}
    elif problem.constraints:
        arguments |= {"constraints": recorder.counted(problem.constraints)}
        arguments |= {"eq_tol": problem.eq_tol}
    elif recorder.goal > -math.inf:  # with constraints the recorder alone judges feasibility
        arguments |= {"target": recorder.goal}
    if recorder.budget < math.inf:
        arguments |= {"maxfev": recorder.budget}
        # Batches only save time, except that they would change how SciPy's strategies update.
        if problem.vectorized and not isinstance(resolve(options["strategy"]), Classic):
            arguments |= {"vectorized": True}
    if options.get("batch_size"):
        arguments |= {"vectorized": True}
    return _function_for(problem)(function, problem.bounds, **arguments | options)
