"""What a stored run must share with a job to be reused for it."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from skde.benchmark.problems._catalog import Task
from skde.benchmark.problems._problem import Problem, box_of, outputs_at
from skde.benchmark.results._record import Record
from skde.benchmark.results._store import RELEASED_SOLVER, SAMPLES, Store, changes
from skde.numerics import Floats
from skde.persistence._digest import digest
from skde.persistence._identity import Facts

from ._job import Job
from ._solver import identity, released_identity

_TOLERANCE = 1e-9  # the last digits of a function's output may differ between machines
_REPEATS = 20  # that must agree before a function counts as changed, and not as random


def checked_settings(jobs: Sequence[Job], store: Store) -> list[str]:
    """Return each job's settings as JSON, or raise an error if the store holds runs of others."""
    tasks = {job.key[:3]: job.task for job in jobs}
    facts = {key: _describe_task(task, store.path is not None) for key, task in tasks.items()}
    for run in store.runs.values():  # those of any solver, since a report pools them
        if isinstance(task := tasks.get(run.key[:3]), Problem):
            stored, now = json.loads(run.settings), facts[run.key[:3]]
            _refuse(store, run, changes(stored, now))
            _refuse(store, run, _changed_functions(stored, now, task))
            _refuse(store, run, _contradiction(run, stored, task))
    settings = []
    for job in jobs:
        budget = None if job.budget == math.inf else int(job.budget)
        own = {"solver": identity(job.solver), "budget": budget}
        own |= {"ends_at": job.ends_at, "seed": job.first_seed}
        if (earlier := store.runs.get(job.key)) is not None:
            released = {RELEASED_SOLVER: released_identity(job.solver)}
            _refuse(store, earlier, changes(json.loads(earlier.settings), own | released))
        settings.append(json.dumps(own | facts[job.key[:3]]))
    return settings


def _refuse(store: Store, run: Record, reasons: list[str]) -> None:
    if reasons:
        raise ValueError(
            f"{store.path} holds runs of {run.solver} on {run.problem} with other settings: "
            f"{'; '.join(reasons)}. Choose another folder."
        )


def _describe_task(task: Task, sample: bool) -> Facts:
    if not isinstance(task, Problem):
        return {}
    alike = (task.bounds == task.bounds[0]).all()
    integers = np.flatnonzero(box_of(task).integrality)
    constraints = task.separate_constraints
    equalities = any(np.any(np.equal(each.lb, each.ub)) for each in constraints)
    facts = {
        "bounds": (task.bounds[0] if alike else task.bounds).tolist(),
        "optimum": task.optimum,
        "threshold": task.threshold,
        "integrality": integers.tolist(),
        "constraints": [_describe_constraint(each) for each in constraints],
        "eq_tol": task.eq_tol if equalities else None,
        "returned": task.returns_constraints,
        "residuals": bool(task.residuals),
        "reference": None if task.reference is None else task.reference.tolist(),
        "spoil": task.spoil,
    }
    return json.loads(json.dumps(facts | (_samples(task) if sample else {}), default=float))


def _describe_constraint(constraint: Any) -> str:
    ends = [np.ravel(end) + 0.0 for end in (constraint.lb, constraint.ub)]
    linear = isinstance(constraint, LinearConstraint)
    matrix = sparse.csr_array(constraint.A) if linear else None
    return digest([matrix, *(end[:1] if len(set(end)) == 1 else end for end in ends)])


def _samples(problem: Problem) -> Facts:
    """Tell functions apart by what they give at two points, however they come by their data."""
    box = box_of(problem)
    shares = np.arange(1, 2 * box.dimension + 1).reshape(2, -1) * math.sqrt(2) % 1
    points = box.decode(box.lower + shares * (box.upper - box.lower))

    def objective(x: Floats) -> Floats:
        return np.hstack([part for part in outputs_at(problem, x) if part is not None])

    limits = [c.fun for c in problem.separate_constraints if not isinstance(c, LinearConstraint)]
    noises = [problem.noise] if problem.noise else []
    samples = (
        [_sample(objective, x) for x in points],
        [_sample(function, x.copy()) for function in limits for x in points],
        [_sample(noise, np.arange(1.0, 9), np.random.default_rng(0)) for noise in noises],
    )
    return dict(zip(SAMPLES, samples))


def _sample(function: Any, *arguments: Any) -> float | None:
    try:
        values = np.ravel(function(*arguments)).astype(float)
    except Exception:  # a run will report it, unless it is told to go on after errors
        return None
    return float(np.arcsinh(np.nan_to_num(values)) @ np.sqrt(np.arange(len(values)) + 1))


def _changed_functions(stored: Facts, now: Facts, problem: Problem) -> list[str]:
    """Name the functions whose samples differ. Those of a random one are dropped from `now`."""
    found = []
    for name in sorted(stored.keys() & now.keys() & set(SAMPLES)):
        if len(stored[name]) != len(now[name]) or any(map(_differ, stored[name], now[name])):
            if all(_samples(problem)[name] == now[name] for _ in range(_REPEATS)):
                found.append(f"the output of the {name} has changed")
            else:
                del now[name]
    return found


def _differ(old: float | None, new: float | None) -> bool:
    return old is not None and new is not None and not math.isclose(old, new, rel_tol=_TOLERANCE)


def _contradiction(run: Record, stored: Facts, task: Problem) -> list[str]:
    """A run of format 1 does not state its integers and constraints, but its point may tell."""
    if "integrality" in stored or not len(run.x):
        return []
    if np.any(run.x[box_of(task).integrality] % 1):
        return ["a stored point has a fraction where there is now an integer"]
    broken = math.isfinite(run.value) and task.violation(run.x)[0] > 1e-9
    return ["a stored point breaks the constraints"] if broken else []
