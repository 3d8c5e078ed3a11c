"""Checks a call's arguments, puts the parts of a run together, and runs it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeResult

from skde.engine import Box
from skde.engine._checks import flag_or_none, one_of, real_number
from skde.engine._search import Search
from skde.engine._terms import read_terms
from skde.engine.persistence._lock import locked
from skde.engine.selection import Selection

from ._arguments import UNSET, choose_generator, choose_strategy, read_args, reconcile
from ._driver import Driver, Options
from ._watching import Callback
from .checkpoint._checkpoint import Checkpoint
from .checkpoint._identity import Identity
from .checkpoint._journal import Journal
from .constraints._constraints import Constraints
from .evaluation._earlier import Earlier
from .evaluation._evaluator import Evaluator
from .evaluation._task import Task
from .workers import open_workers, read_workers


@dataclass(frozen=True, kw_only=True)
class Call:
    """The arguments as given. Those with a default here are not taken by every function."""

    func: Callable[..., Any]
    bounds: Any
    args: Any
    strategy: Any
    maxiter: Any
    rng: Any
    callback: Any
    init: Any
    updating: Any
    workers: Any
    constraints: Any
    x0: Any
    integrality: Any
    vectorized: Any
    maxfev: Any
    max_time: Any
    population_size: Any
    log_scale: Any
    eq_tol: Any
    on_error: Any
    checkpoint: Any
    checkpoint_every: Any
    progress: Any
    history: Any
    evaluated: Any
    batch_size: Any
    timeout: Any
    popsize: Any = None
    tol: Any = None
    atol: Any = None
    target: Any = None
    mutation: Any = None
    recombination: Any = None
    seed: Any = UNSET
    disp: Any = False
    polish: Any = True
    noisy: Any = False
    residuals: Any = False


def solve(call: Call, selection: Selection) -> OptimizeResult:
    if not callable(call.func):
        raise TypeError(f"func must be callable, got {call.func!r}")
    box, workers = Box(call.bounds, call.integrality, call.log_scale), read_workers(call.workers)
    rules = Constraints(call.constraints, len(box.bounds), call.eq_tol)
    task = _make_task(call, rules, selection)
    search, vectorized = _make_search(call, box, workers, task, selection)
    options = Options(
        polish=call.polish,
        max_time=math.inf if call.max_time is None else real_number("max_time", call.max_time, 0),
        callback=None if call.callback is None else Callback(call.callback),
        disp=call.disp,
        progress=call.progress,
        earlier=None if call.evaluated is None else Earlier(call.evaluated, box, task),
    )
    store = _make_checkpoint(call, search, task, rules)
    with ExitStack() as stack:
        if store is not None:
            stack.enter_context(locked(store.path))
        pool = stack.enter_context(open_workers(workers, task))
        evaluator = Evaluator(box, task, rules, pool, vectorized, Journal(store is not None))
        return Driver(search, evaluator, options, store).solve()


def _make_task(call: Call, rules: Constraints, selection: Selection) -> Task:
    forgiving = one_of("on_error", call.on_error, ("raise", "worst")) == "worst"
    vector = "residuals" if flag_or_none("residuals", call.residuals) else None
    vector = "objectives" if selection.several else vector
    return Task(call.func, read_args(call.args), rules.functions, forgiving, vector, rules.returned)


def _make_search(
    call: Call, box: Box, workers: Any, task: Task, selection: Selection
) -> tuple[Search, bool]:
    """Return the search, and whether `func` is called with columns."""
    generator, legacy_rng = choose_generator(call.rng, call.seed)
    settings = choose_strategy(
        call.strategy, call.mutation, call.recombination, call.updating, legacy_rng
    )
    implicit = call.strategy is None and call.updating is None and call.batch_size is None
    settings, vectorized = reconcile(settings, workers, call.vectorized, implicit)
    gradients = bool(call.polish) and not callable(call.polish)
    terms = read_terms(
        box,
        settings,
        maxfev=call.maxfev,
        maxiter=call.maxiter,
        target=call.target,
        tol=call.tol,
        atol=call.atol,
        popsize=call.popsize,
        population_size=call.population_size,
        init=call.init,
        x0=call.x0,
        open_ended=call.max_time is not None,
        gradients=gradients,
        refines=gradients and bool(task.functions or call.constraints) and not task.returned,
        residuals=task.vector == "residuals",
        batch_size=call.batch_size,
        history=call.history,
    )
    return Search(box, settings, terms, generator, selection), vectorized


def _make_checkpoint(
    call: Call, search: Search, task: Task, rules: Constraints
) -> Checkpoint | None:
    every = real_number("checkpoint_every", call.checkpoint_every, 0)
    if call.checkpoint is None:
        return None
    sized = call.popsize is not None or call.population_size is not None
    facts = {"what func returns": task.vector, "returned constraints": task.returned}
    seed = call.seed if call.rng is UNSET else call.rng
    chosen = {name: fact for name, fact in facts.items() if fact}
    return Checkpoint(call.checkpoint, every, Identity(search, task, rules, seed, sized, chosen))
