"""Reads a call's arguments, SciPy's included, puts the parts of a run together, and runs it."""

from __future__ import annotations

import dataclasses
import math
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.optimize import OptimizeResult

from skde.engine import Box, Strategy
from skde.engine._arguments import read_terms
from skde.engine._checks import flag_or_none, one_of, read_args, real_number, warn
from skde.engine._search import Search
from skde.engine.selection import Selection
from skde.engine.selection._choice import read_selection
from skde.engine.space._grids import OptionTable
from skde.engine.space._sampling import private_generator
from skde.parallel._choice import for_stream, open_workers, read_workers
from skde.parallel._task import Task
from skde.parallel._threads import limit_time
from skde.persistence._files import locked
from skde.persistence._identity import describe_variables
from skde.strategies._registry import resolve
from skde.strategies.auto import Auto
from skde.strategies.baselines._classic import UPDATING, Classic, Custom

from ._call import UNSET, Call
from ._driver import Driver
from ._steps import RunOptions
from .checkpoint._checkpoint import Checkpoint
from .checkpoint._identity import Identity
from .checkpoint._journal import Journal
from .constraints._constraints import Constraints
from .evaluation._evaluator import Evaluator
from .evaluation._gradients import read_jac


def solve(call: Call, several: bool = False) -> OptimizeResult:
    """Run a call, for one objective or for `several`."""
    if not callable(call.func):
        raise TypeError(f"func must be callable, got {call.func!r}")
    box = Box(call.bounds, call.integrality, call.log_scale, call.x0)
    workers = read_workers(call.workers)
    rules = Constraints(call.constraints, len(box.bounds), call.eq_tol)
    generator, legacy_rng = _choose_generator(call.rng, call.seed)
    settings, vectorized = _make_strategy(call, workers, legacy_rng)
    selection = read_selection(call, box, settings, several)
    _check_kinds(box, rules, call.polish)
    given, timeout = _make_task(call, box, rules, selection), _read_timeout(call.timeout)
    task = given.adapted(box.form.on_arrays)
    with ExitStack() as stack:
        pool = stack.enter_context(open_workers(workers, task, timeout))
        streamed = for_stream(pool) if call.updating == "async" else None
        wide = _is_serial(call.workers) and (bool(call.vectorized) or call.updating == "deferred")
        terms = read_terms(box, settings, call, 1 if streamed is None else streamed.size(), wide)
        search = Search(box, settings, terms, generator, selection)
        options = RunOptions.read(call, box, task, streamed)
        store = _make_checkpoint(call, search, given, rules)
        if store is not None:
            stack.enter_context(locked(store.path))
        if pool is None:
            task = limit_time(task, timeout)
        columns = (terms.batch_size or math.inf) if vectorized else 0
        evaluator = Evaluator(box, task, rules, pool, columns, Journal(store is not None))
        return Driver(search, evaluator, options, store).solve()


def _check_kinds(box: Box, rules: Constraints, polish: Any) -> None:
    """Refuse a polish or a matrix that would treat options or named variables as numbers."""
    declared = box.declared
    discrete = [entry for entry in declared.entries if entry.grid is not None]
    if callable(polish) and (declared.names is not None or discrete):
        raise ValueError(
            "a callable polish works on an array of plain numbers, so it cannot go with a dict as "
            "bounds, a Choice, a Permutation or a step; pass polish=True"
        )
    for entry in discrete:
        if isinstance(entry.grid, OptionTable) and not entry.grid.numeric:
            for index, item in enumerate(rules.items):
                if item.matrix is not None and abs(item.matrix[:, entry.columns]).sum():
                    raise ValueError(
                        f"constraints[{index}] is linear in bounds[{entry.key!r}], whose "
                        "options are not distinct numbers; write it as a NonlinearConstraint"
                    )


def _make_task(call: Call, box: Box, rules: Constraints, selection: Selection) -> Task:
    forgiving = one_of("on_error", call.on_error, ("raise", "worst")) == "worst"
    vector = "residuals" if flag_or_none("residuals", call.residuals) else None
    vector = "objectives" if selection.several else vector
    guess, unbounded = None, np.isinf(box.bounds).any(axis=1)
    if unbounded.any():
        guess = np.where(unbounded, box.decode(box.read_start(call.x0)[None])[0], np.nan)
    gradients = read_jac(call.jac, box, vector is not None, rules.returned)
    args, functions = read_args(call.args), rules.functions
    return Task(call.func, args, functions, forgiving, vector, rules.returned, guess, gradients)


def _make_strategy(call: Call, workers: Any, legacy_rng: bool) -> tuple[Strategy, bool]:
    """Return the settings, and whether `func` is called with columns.

    As in SciPy, `workers` overrides `vectorized`, and either of them immediate updating.
    """
    updating = _read_updating(call.updating, call.batch_size, call.vectorized)
    settings = _choose_strategy(call, updating, legacy_rng)
    parallel = not _is_serial(workers)
    if parallel and call.vectorized:
        warn("differential_evolution: the 'workers' keyword overrides the 'vectorized' keyword")
    if not (parallel or call.vectorized):
        return settings, False
    # SciPy's opening words, which callers' warning filters match.
    keyword = f"differential_evolution: the '{'workers' if parallel else 'vectorized'}' keyword"
    if isinstance(settings, Classic | Custom) and settings.updating == "immediate":
        warn(f"{keyword} has overridden updating='immediate' to updating='deferred'")
        settings = dataclasses.replace(settings, updating="deferred")
    elif _is_scipys_default(call.strategy) and updating != "deferred":
        warn(f"{keyword} implies updating='deferred'; pass that, or strategy='auto'")
    return settings, not parallel


def _make_checkpoint(
    call: Call, search: Search, task: Task, rules: Constraints
) -> Checkpoint | None:
    every = real_number("checkpoint_every", call.checkpoint_every, 0)
    if call.checkpoint is None:
        return None
    sized = call.popsize is not None or call.population_size is not None
    facts = {
        "what func returns": task.vector,
        "returned constraints": task.returned,
        "noisy": call.noisy,
    }
    seed = call.seed if call.rng is UNSET else call.rng
    chosen = {name: fact for name, fact in facts.items() if fact}
    chosen |= describe_variables(search.run.box.declared)
    return Checkpoint(call.checkpoint, every, Identity(search, task, rules, seed, sized, chosen))


def _choose_generator(rng: Any, seed: Any) -> tuple[Generator, bool]:
    """Return the search's generator, and whether the seed was given under the old rules."""
    if rng is not UNSET and seed is not UNSET:
        raise TypeError("differential_evolution() takes only one of rng and seed")
    if rng is not UNSET:
        return private_generator(rng), False
    if seed is UNSET or seed is None or seed is np.random:
        # As in SciPy, np.random.seed governs a call with no seed of its own.
        return private_generator(np.random), True
    if isinstance(seed, int | np.integer):
        seed = np.random.RandomState(seed)
    return private_generator(seed), isinstance(seed, np.random.RandomState)


def _read_updating(updating: Any, batch_size: Any, vectorized: Any) -> str | None:
    """Return how SciPy's strategies update, if the call says. A stream or a batch defers it."""
    if updating is not None:
        one_of("updating", updating, (*UPDATING, "async"))
    if updating == "async" and vectorized:
        raise ValueError(
            "updating='async' sends points to workers singly, so it cannot be vectorized; "
            "for wide vectorized batches, pass batch_size"
        )
    if batch_size is not None and updating in ("async", "immediate"):
        raise ValueError(f"updating={updating!r} has no batches; pass either that or batch_size")
    return "deferred" if updating == "async" or batch_size is not None else updating


def _read_timeout(timeout: Any) -> float | None:
    if timeout is not None and real_number("timeout", timeout) <= 0:
        raise ValueError(f"timeout must be a positive number of seconds, or None; got {timeout!r}")
    return None if timeout is None or timeout == np.inf else float(timeout)


def _choose_strategy(call: Call, updating: str | None, legacy_rng: bool) -> Strategy:
    """Return the settings for a call, with ``updating`` as the caller asked for it."""
    given = {"mutation": call.mutation, "recombination": call.recombination}
    tuned: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    classic = Classic(**tuned)  # checks them, whichever strategy runs
    settings = Auto() if _is_scipys_default(call.strategy) else resolve(call.strategy)
    if isinstance(settings, Classic | Custom):
        if updating is None:
            updating = settings.updating if settings is call.strategy else "immediate"
        extra = tuned if isinstance(settings, Classic) else {"legacy_rng": legacy_rng}
        return dataclasses.replace(settings, updating=updating, **extra)
    # Hosts such as lmfit spell out SciPy's defaults, which say nothing about the problem.
    changed = [name for name in tuned if getattr(classic, name) != getattr(Classic(), name)]
    if isinstance(settings, Auto):
        means: dict[str, Any] = {name: float(np.mean(getattr(classic, name))) for name in changed}
        return dataclasses.replace(settings, **means)
    if changed:
        warn(f"{settings.name} does not use {' or '.join(changed)}; see skde.strategies")
    return settings


def _is_scipys_default(strategy: Any) -> bool:
    """People copy the name "best1bin" from SciPy's manual, and do not mean to choose by it."""
    return strategy is None or (isinstance(strategy, str) and resolve(strategy) == Classic())


def _is_serial(workers: Any) -> bool:
    return isinstance(workers, int | float | np.integer) and bool(workers == 1)
