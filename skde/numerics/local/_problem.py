"""What the parts of a descent share: the problem, the iterate, and the interface of a method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Protocol

import numpy as np

from skde.numerics import EPS, Floats


class LocalProblem:
    """Continuous variables within bounds, and the layout of a point's outputs.

    Attributes
    ----------
    limits : Limits or None
        What the constraints' values must keep to.
    fits : bool
        The value is a sum of squares, and probes return its terms.
    scale_at : callable
        Maps a point to the distance over which each variable may plausibly move from there.
    batch_size : int
        How many points cost no more than one.
    value, constraints, residuals : slice
        Where these stand in a row of outputs.
    """

    def __init__(
        self,
        lower: Floats,
        upper: Floats,
        limits: Any,
        fits: bool,
        scale_at: Callable[[Floats], Floats],
        batch_size: int,
    ) -> None:
        self.lower, self.upper, self.limits, self.fits = lower, upper, limits, fits
        self.scale_at, self.batch_size = scale_at, batch_size
        end = 1 if limits is None else 1 + len(limits.lower)
        self.value, self.constraints, self.residuals = slice(1), slice(1, end), slice(end, None)

    def clip(self, points: Floats) -> Floats:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def excess(self, outputs: Floats) -> Floats:
        """Return how far each constraint is broken."""
        values = outputs[..., self.constraints]
        return values if self.limits is None else self.limits.excess(values)


@dataclass(eq=False)
class Iterate:
    """The point that a descent has reached, with n variables and m outputs."""

    point: Floats
    scale: Floats  # the unit in which each variable's steps are measured
    outputs: Floats  # the value, the constraints' values, the residuals; not finite if unknown
    slopes: Floats  # their (n, m) derivatives, perhaps from the point before; 0 if unknown
    noise: Floats  # each output's estimated error; 0 if it is only floating-point rounding

    @property
    def value(self) -> float:
        return float(self.outputs[0])

    @property
    def is_noisy(self) -> bool:
        return bool(self.noise.any())

    @property
    def magnitude(self) -> Floats:
        """Each variable's absolute value, with a floor so that steps near 0 do not vanish."""
        return np.minimum(np.maximum(np.abs(self.point), 1e-3 * self.scale), self.scale)

    @property
    def length(self) -> Floats:
        """How far each variable may have to move before the slopes change."""
        return np.minimum(100 * self.magnitude, self.scale)

    def widen(self, width: int) -> None:
        """Make room for the residuals, whose number shows with the first probes."""
        if extra := width - len(self.outputs):
            self.outputs = np.pad(self.outputs, (0, extra), constant_values=np.nan)
            self.slopes = np.pad(self.slopes, ((0, 0), (0, extra)))
            self.noise = np.pad(self.noise, (0, extra))

    def move(self, point: Floats, outputs: Floats) -> None:
        if 0 < abs(outputs[0]) < abs(self.value) < np.inf:
            # Most errors are a share of the value. If these are not, a step will fail and show it.
            self.noise[0] *= abs(outputs[0] / self.value)
        self.point, self.outputs = point, outputs

    def errors(self, part: slice) -> Floats:
        """Return the error of some outputs, counting the rounding of the point itself."""
        sizes = np.abs(self.outputs[part]) + np.abs(self.point) @ np.abs(self.slopes[:, part])
        return np.fmax(EPS * np.where(np.isfinite(sizes), sizes, 0.0), self.noise[part])


class Step(Enum):
    """Where a step stands."""

    TRYING = auto()  # the method has `trials` to evaluate
    TAKEN = auto()  # the iterate moves to the best trial
    FAILED = auto()  # no trial gained what the model predicted
    STATIONARY = auto()  # the model predicts no gain beyond the errors


class StepRule(Protocol):
    """A rule for steps, as plain data: a model of the outputs, and the step under way."""

    # It needs two-sided differences to start and to confirm a minimum.
    needs_curvatures: ClassVar[bool]
    trials: Floats  # the points to evaluate next
    chosen: int  # after `take_results`, the row of the best trial so far, or -1

    @property
    def agreed(self) -> bool:
        """Whether the step that was just taken was not far shorter than the model's."""

    def probe_sizes(self, problem: LocalProblem, here: Iterate) -> Floats:
        """Return the lengths of one-sided differences that balance error against curvature."""

    def basis(self) -> Floats | None:
        """Return an upper triangle of conjugate directions with curvature 1, if any are known."""

    def learn(
        self,
        problem: LocalProblem,
        here: Iterate,
        slopes: Floats,
        curvatures: Floats | None,
        steps: Floats | None,
    ) -> None:
        """Put new derivatives into the model, and into `here`. Exact ones have no `steps`."""

    def begin_step(self, problem: LocalProblem, here: Iterate, afresh: bool) -> Step:
        """Begin a step; if `afresh`, forget the model first."""

    def take_results(
        self, problem: LocalProblem, here: Iterate, points: Floats, outputs: Floats
    ) -> Step:
        """Take the results of the `trials`, which may have been moved to these `points`."""

    def moved(self, problem: LocalProblem, here: Iterate, point: Floats, outputs: Floats) -> bool:
        """Note the step that `here` is about to take; tell if the next needs no new slopes."""

    def effects(self, problem: LocalProblem, here: Iterate) -> Floats:
        """Return how much the value would change, were each variable to move by its scale."""

    def is_smooth(self, problem: LocalProblem, here: Iterate, decrease: float) -> bool:
        """Tell whether the descent, after this total `decrease`, ended at a smooth minimum."""
