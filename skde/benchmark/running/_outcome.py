"""Turns what a recorder saw, and what the solver returned, into the fields of a record."""

import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from skde.benchmark.problems._outputs import value_of
from skde.benchmark.problems._problem import Array, Problem
from skde.benchmark.results._record import FIT, FRONT, VALUE, targets

from ._front_recorder import FrontRecorder, front_value, non_dominated
from ._recorder import Recorder

_MARKS = 60  # on each of the linear and logarithmic scales, for stored curves
_STORED_FRONT = 200
_DRAWS, _LUCKY_SHARE = 400, 0.1

Fields = dict[str, Any]


def kind_of(problem: Problem) -> str:
    return FRONT if problem.reference is not None else FIT if problem.residuals else VALUE


def outcome(recorder: Recorder, result: OptimizeResult | None, by_itself: bool) -> Fields:
    """`by_itself` says that the solver had no budget. `result` is None if it was cut off."""
    problem, (positions, values) = recorder.problem, recorder.curve()
    evaluations = int(min(recorder.count, recorder.budget))
    fields: Fields = {"kind": kind_of(problem), "evaluations": evaluations}
    fields["value"] = float(values[-1]) if len(values) else math.inf
    # What counts then is the answer that a user is handed, not the best point seen.
    by_answer = problem.spoil is not None or (by_itself and result is not None)
    if isinstance(recorder, FrontRecorder):
        fields |= _front(recorder, result)
        fields["value"] = fields["returned_value"] if by_answer else fields["value"]
    else:
        fields |= _answer(recorder, result) if by_answer else {"x": recorder.best_point}
    if by_itself and result is not None:
        fields["claimed_success"] = float(result.success)
    if problem.spoil is not None:
        positions, values = _held(positions, values, evaluations, fields["value"])
    history = {} if result is None else result.get("history") or {}
    rows = _thin(positions)
    fields |= {"curve_evaluations": positions[rows], "curve_values": values[rows]}
    return fields | _progress(problem, positions, values, history) | _controls(history)


def _answer(recorder: Recorder, result: OptimizeResult | None) -> Fields:
    if result is None:
        result = OptimizeResult(x=recorder.best_point, fun=recorder.best)
    if not len(result.x):
        return {}
    problem, spoiler, x = recorder.problem, recorder.spoiler, result.x[:, np.newaxis]
    exact, (feasible,) = recorder.judge(x)
    value, reported = value_of(problem, exact).item(), float(result.get("fun", math.nan))
    fields = {"x": result.x, "value": value if feasible and not math.isnan(value) else math.inf}
    if spoiler is not None and spoiler.is_random and math.isfinite(reported):
        draws = spoiler.outputs(np.repeat(exact, _DRAWS, axis=-1), x, np.random.default_rng(0))
        fields["lucky"] = float(reported < np.quantile(value_of(problem, draws), _LUCKY_SHARE))
    return fields | {"reported_value": reported}


def _front(recorder: FrontRecorder, result: OptimizeResult | None) -> Fields:
    reference = recorder.problem.reference
    if result is None:
        front = non_dominated(recorder.evaluated())
    elif not len(result.x):
        front = np.empty((0, len(reference)))
    else:
        objectives, feasible = recorder.judge(result.x.T)
        front = non_dominated(objectives.T[feasible])
    rows = np.linspace(0, len(front) - 1, min(len(front), _STORED_FRONT)).round().astype(int)
    return {
        "objectives": len(reference),
        "returned_value": front_value(front, reference),
        "front": front[np.argsort(front[:, 0])[rows]].ravel(),
    }


def _held(positions: Array, values: Array, end: int, last: float) -> tuple[Array, Array]:
    """Count a true value only from where the run never again preferred a worse point."""
    positions, values = np.append(positions, end), np.append(values, last)
    held = np.maximum.accumulate(values[::-1])[::-1]
    new = held < np.append(np.inf, held[:-1])
    return positions[new], held[new]


def _thin(positions: Array) -> Any:
    """Choose rows that are spread evenly on both a linear and a logarithmic axis."""
    if len(positions) <= 2 * _MARKS:
        return slice(None)
    ends = positions[0], positions[-1]
    marks = np.append(np.linspace(*ends, _MARKS), np.geomspace(*ends, _MARKS)).round()
    return np.unique(np.searchsorted(positions, marks, side="right") - 1)


def _progress(problem: Problem, positions: Array, values: Array, history: Any) -> Fields:
    if problem.optimum is None:
        return {}
    kind, threshold = kind_of(problem), problem.threshold
    optimum = float(-problem.optimum if kind == FRONT else problem.optimum)
    rows = np.searchsorted(optimum - values, -targets(kind, optimum, threshold))
    hits = positions[rows[rows < len(values)]]
    found = {"optimum": optimum, "threshold": threshold, "target_hits": hits}
    if len(hits) == len(rows) and history and kind != FRONT and problem.spoil is None:
        row = np.argmax(history["fun"] - optimum <= threshold)
        found["generations_to_threshold"] = float(history["generation"][row])
    return found


def _controls(history: Any) -> Fields:
    """Average F and CR over up to `_MARKS` stretches of the run."""
    if not history:
        return {}
    table = np.column_stack([history["npoints"], history["F"], history["CR"]])
    table = table[~np.isnan(table).any(axis=1)]
    if not len(table):
        return {}
    means = np.array([part.mean(axis=0) for part in np.array_split(table, min(len(table), _MARKS))])
    return dict(zip(("control_evaluations", "control_f", "control_cr"), means.round(3).T))
