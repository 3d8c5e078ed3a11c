"""Runs solvers on problems: in parallel, with a progress bar, and without repeating stored runs."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from joblib import Parallel, delayed
from tqdm.auto import tqdm

from skde.benchmark.problems._catalog import Task, TuningTask, gather
from skde.benchmark.problems._problem import in_one_call
from skde.benchmark.problems._spoiling import spoil_name
from skde.benchmark.results._record import BY_ITSELF, TO_BUDGET, TO_THRESHOLD
from skde.benchmark.results._results import Results
from skde.benchmark.results._store import Store
from skde.engine._checks import whole_number

from ._identity import checked_settings
from ._job import Job, execute
from ._solver import check_can_run, labelled

Folder = str | os.PathLike[str]
MAX_RUNS = 10_000  # of one solver on one problem; every run is held in memory


def compare(
    problems: Any,
    solvers: Any = ("auto", "scipy"),
    *,
    dimension: int = 10,
    instances: Iterable[int] = (1,),
    spoil: str | None = None,
    returned: bool = False,
    budget: int | str | None = "usual",
    runs: int = 10,
    seed: int = 0,
    stop_at_threshold: bool = True,
    workers: int = 1,
    out: Folder | None = None,
    progress: bool = False,
) -> Results:
    """Run each solver on each problem, with equal budgets and seeds.

    Parameters
    ----------
    problems : Problem, str, or a list of them
        A string names a problem or a suite; ``python -m skde.benchmark list`` shows them.
    solvers : list or dict, default ("auto", "scipy")
        Strategies by name or settings, peers by name, and `Solver` objects. The keys of a dict
        are the labels to show.
    dimension : int, default 10
        The number of variables in the problems given by name.
    instances : list of int, default (1,)
        Their instances: seeds of shifts and rotations, or BBOB's instance numbers.
    spoil : str, optional
        Spoil every problem in this way, such as ``"digits:4"`` or ``"additive"``; see `Problem`.
    returned : bool, default False
        Whether one call gives the constraints with the value, as a simulation would.
    budget : int, str or None, default "usual"
        Evaluations for each run. ``"500D"`` is 500 for each variable. ``"usual"`` is 2000 for
        each variable, 100,000 with constraints and 100 for a tuning task. With None each solver
        is called with its defaults, and is judged by the point and the success that it reports.
    runs : int, default 10
        Runs of each solver on each instance, up to 10,000.
    seed : int, default 0
        Run ``i`` is seeded by ``seed + i`` and by the problem.
    stop_at_threshold : bool, default True
        Whether a run on a budget ends once it has solved the problem. Runs that do are then
        ranked by the evaluations that they took. Runs on spoiled problems and fronts never do.
    workers : int, default 1
        Processes to run in, or -1 for one on each core. The results do not depend on it.
    out : path, optional
        A folder for ``runs.csv``. Runs that it already holds are not made again.
    progress : bool, default False
        Whether to show a progress bar.

    Returns
    -------
    Results

    Examples
    --------
    >>> results = compare("shifted_sphere", ["jade", "random"], dimension=3, runs=3)
    >>> [(row["solver"], row["solved"]) for row in results.summary()]
    [('jade', 1.0), ('random', 0.0)]
    """
    named = labelled(solvers)
    tasks = [_in_form(task, spoil, returned) for task in gather(problems, dimension, instances)]
    runs, seed = whole_number("runs", runs, 1, MAX_RUNS), whole_number("seed", seed, 0, 1e6)
    ends = [(_evaluations(budget, task), _end(budget, stop_at_threshold, task)) for task in tasks]
    jobs = [
        Job(task, label, solver, run, seed, *end)
        for run in range(runs)
        for task, end in zip(tasks, ends)
        for label, solver in named.items()
    ]
    return run_jobs(jobs, workers, out, progress)


def _in_form(task: Task, spoil: str | None, returned: bool) -> Task:
    """Each form has a name of its own, so that one folder can hold them all."""
    if isinstance(task, TuningTask):
        if spoil is not None:
            raise ValueError(f"the tuning task {task.name} cannot be spoiled")
        return task
    if returned and task.separate_constraints:
        task = in_one_call(task)
    if spoil is None:
        return task
    if task.spoil is not None:
        raise ValueError(f"{task.name} is spoiled already, by {task.spoil}")
    return replace(task, name=f"{task.name} {spoil_name(spoil)}", spoil=spoil)


def _end(budget: Any, stop_at_threshold: bool, task: Task) -> str:
    if budget is None:
        return BY_ITSELF
    # No single value that a solver sees shows that a front or a spoiled problem is solved.
    visible = isinstance(task, TuningTask) or (task.spoil is None and task.reference is None)
    return TO_THRESHOLD if stop_at_threshold and visible else TO_BUDGET


def _evaluations(budget: Any, task: Task) -> float:
    if budget is None:
        return math.inf
    if not isinstance(budget, str):
        return whole_number("budget", budget, 1)
    text = budget.strip().lower()
    if text == "usual":
        if isinstance(task, TuningTask):
            return 100
        return 100_000 if task.constraints else 2000 * task.dimension
    if text.endswith("d") and isinstance(task, TuningTask):
        raise ValueError(f"the budget of the tuning task {task.name} must be a number of trials")
    try:
        count = float(text.removesuffix("d"))
    except ValueError:
        raise ValueError(f"budget must be like 20000, '2000D' or 'usual', got {budget!r}") from None
    return whole_number("budget", count, 1) * (task.dimension if text.endswith("d") else 1)


def run_jobs(jobs: Sequence[Job], workers: int, out: Folder | None, progress: bool) -> Results:
    """Return the runs of `jobs`, in their order, making those that `out` does not hold."""
    if whole_number("workers", workers, -1) == 0:
        raise ValueError("workers must be a positive number, or -1 for one on each core")
    store = Store(out)
    for job in jobs:
        for name in job.label, job.task.name:
            # A stored name would lose the spaces at its ends, and never be found again.
            if not (isinstance(name, str) and name and name.isprintable() and name == name.strip()):
                raise ValueError(
                    f"the name {name!r} must be a line of text, and not begin or end with a space"
                )
        check_can_run(job.solver, job.task, job.budget)
    settings = checked_settings(jobs, store)
    pending = [pair for pair in zip(jobs, settings) if pair[0].key not in store.runs]
    if pending:
        store.prepare()
    stored = len(jobs) - len(pending)
    with tqdm(total=len(jobs), initial=stored, unit="run", disable=not progress) as bar:
        pool = Parallel(int(workers), return_as="generator_unordered", batch_size=1)
        for run in pool(delayed(execute)(*pair) for pair in pending):
            store.add(run)
            bar.update()
    return Results(store.runs[job.key] for job in jobs)
