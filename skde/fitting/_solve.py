"""One fit from start to end, which `curve_fit` and `fit` both run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.random import Generator

from skde.engine._checks import real_number
from skde.engine.space._sampling import private_generator
from skde.numerics import Floats
from skde.numerics.covariance import remarks_on
from skde.parallel._choice import read_workers

from ._constraints import INFEASIBLE, FitConstraints, constrain
from ._errors import agree, is_confirmed, measure_errors
from ._scipy import ScipyFitter
from .model._calls import quiet
from .model._data import Loss
from .model._model import Model
from .search._best import Found, find_best, find_rival
from .search._problem import FitProblem

_MOST_EFFORT = 1e6


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments that every face of a fit takes, beside the model and the data."""

    absolute_sigma: bool
    loss: Loss | None
    effort: float
    rng: Generator
    workers: Any

    @classmethod
    def read(
        cls, absolute_sigma: Any, loss: Loss | None, effort: Any, rng: Any, workers: Any
    ) -> Settings:
        effort = real_number("effort", effort, 0, _MOST_EFFORT)
        workers = read_workers(1 if workers is None else workers)
        return cls(bool(absolute_sigma), loss, effort, private_generator(rng), workers)

    @property
    def is_serial(self) -> bool:
        return isinstance(self.workers, int) and self.workers == 1


@dataclass(eq=False)
class Solution:
    """A fit, its errors, and what there is to say against it. `point` has the free parameters."""

    problem: FitProblem
    point: Floats
    cost: float
    covariance: Floats  # of all parameters
    freedom: int
    converged: bool
    is_white: bool
    doubts: list[str]  # of the fit
    lacks: list[str]  # why the covariance lacks numbers
    searched: bool

    @property
    def x(self) -> Floats:
        return self.problem.parameters.in_full(self.point)

    @property
    def message(self) -> str:
        model = self.problem.model
        if not self.converged:
            if self.doubts == [INFEASIBLE]:
                return f"{INFEASIBLE}."
            limited = model.most_calls < math.inf
            cause = f" within maxfev={model.most_calls} calls" if limited else ""
            return f"The fit did not converge{cause}."
        outcome = "The search found no better fit" if self.searched else "The local fit converged"
        return ". ".join([*(self.doubts or [outcome]), *self.lacks]) + "."


def solve(
    model: Model,
    settings: Settings,
    scipys: ScipyFitter | None = None,
    seeds: Floats | None = None,
    rules: FitConstraints | None = None,
) -> Solution:
    """Fit a model. Descents also start from any `seeds`, and from the end of SciPy's fit."""
    parameters = model.parameters
    with quiet(), model.using(settings.workers):
        model.begin(parameters.start, trusted=parameters.is_guessed or not settings.effort)
        problem, local = FitProblem(model, settings.loss), None
        starts = [parameters.start] if parameters.is_guessed or not settings.effort else []
        if scipys is not None and parameters.free.any():
            local = scipys.first_fit(problem, searches=settings.effort > 0)
            starts = [local.point] if local.cost < math.inf else starts
        starts = [*starts, *([] if seeds is None else seeds)]
        seeds = np.reshape(starts, (len(starts), len(parameters.lower)))
        broadcast = settings.is_serial and model.stored is None
        found = find_best(problem, seeds, local, settings.rng, settings.effort, broadcast)
        if found is None or found.cost == math.inf:
            refuse_failure(model)
        if rules is not None:
            found = constrain(problem, found, rules, settings.rng, settings.effort, broadcast)
        return _conclude(problem, found, settings, rules)


def refuse_failure(model: Model) -> NoReturn:
    """Say why no point gave numbers."""
    if model.first_error is not None:
        raise model.first_error
    if model.calls >= model.most_calls:
        raise RuntimeError(f"Optimal parameters not found within maxfev={model.most_calls} calls.")
    raise ValueError(
        "the residuals are NaN or inf at every point that was tried; check the model, the bounds "
        "and the data"
    )


def _conclude(
    problem: FitProblem,
    found: Found,
    settings: Settings,
    rules: FitConstraints | None,
) -> Solution:
    parameters, absolute = problem.parameters, settings.absolute_sigma
    model, size = problem.model, len(found.point)
    covariance, freedom = np.full((size, size), math.nan), len(problem.target) - size
    theirs = found.covariance
    if theirs is not None and is_confirmed(problem, found.point, absolute, theirs):
        covariance = theirs  # a program that was right keeps its digits
    elif found.converged and model.most_calls - model.calls > 2 * size:
        equalities = rules.equalities if rules is not None and rules.has_equality else None
        covariance, freedom = measure_errors(problem, found.point, absolute, equalities)
    cut_short = model.calls + 2 * size >= model.most_calls and bool(np.isnan(covariance).any())
    if theirs is not None and (cut_short or agree(theirs, covariance)):
        covariance = theirs
    labels = np.array(parameters.names)[parameters.free]
    no_scatter = size > 0 and not freedom and not absolute
    lacks = remarks_on(labels, covariance, no_scatter, cut_short) if found.converged else []
    doubts = []
    if (rival := find_rival(problem, found, np.sqrt(covariance.diagonal()), absolute)) is not None:
        where = ", ".join(f"{name}={value:.4g}" for name, value in zip(labels, rival))
        doubts.append(f"A different fit is nearly as good, at {where}; bounds can choose one")
    if found.doubt is not None:
        doubts.append(found.doubt)
    return Solution(
        problem,
        found.point,
        found.cost,
        parameters.covariance_in_full(covariance),
        freedom,
        found.converged,
        found.is_white,
        doubts,
        lacks,
        searched=settings.effort > 0,
    )
