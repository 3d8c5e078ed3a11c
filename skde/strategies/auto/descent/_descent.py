"""A local descent as a sequence of batches."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import Floats, Mask, one_thread

from ._method import Method, Step
from ._models import GaussNewton, Lagrangian
from ._probes import Differences, Gauge
from ._quasi_newton import QuasiNewton
from ._subspace import Iterate, Subspace
from ._trust_region import TrustRegion

_ROOM = 1.5  # between probes and an inequality that the objective is not evaluated beyond, in steps
_MOST_RELEANS = 3
_LONGEST_PROBE = 0.05  # of the box, for a rough function
TW = 3
GS = 1e-5


@stored
@dataclass(eq=False)
class Descent:
    """Moves the continuous coordinates of a point to a local minimum.

    Each batch belongs to one stage: a `Gauge` of the outputs' roughness, `Differences` for their
    slopes, or the trials of a step. When a step fails the descent takes the next remedy: it gauges
    again, takes two-sided differences, and then forgets its curvature. After that it is `done`.

    Attributes
    ----------
    best : Population
        The point that it has reached.
    trail : list of float
        The value at the start and after each step; inf while infeasible.
    exact : bool
        It ended at a smooth minimum, so that the value is good to rounding.
    stage : Gauge, Differences or None
        None while a step is under way.
    room : float
        Above 0, probes keep clear of the inequalities, since there is no value beyond them.
    gauged : Population or None
        Where the roughness was last measured.
    """

    best: Population
    trail: list[float]
    here: Iterate
    method: Method
    constrained: bool
    stage: Gauge | Differences | None = None
    ahead: Differences | None = None
    candidate: Population | None = None
    gauged: Population | None = None
    sizes: Floats | None = None
    two_sided: bool = False
    stale: bool = False
    failures: int = 0
    room: float = 0.0
    done: bool = False
    exact: bool = False

    @classmethod
    def begin(
        cls, run: Run, box: Box, start: Population, gauge: bool, like: Descent | None = None
    ) -> Descent | None:
        """Return a descent, if one can start there. It may take its curvature from one `like` it.

        Unless it is to `gauge` the roughness first, it does so only when a step fails.
        """
        space = Subspace(run, box, start.points[0])
        outputs = space.outputs(start)[0]
        if not len(space.width) or np.isnan(outputs[space.constraints]).any():
            return None
        if start.violations[0] == np.inf:
            return None
        if start.values[0] == np.inf and not space.excess(outputs).any():
            return None
        if space.limits is None and start.violations[0] > 0:
            return None
        count = len(space.width)
        method: Method = QuasiNewton(np.zeros(count))
        if space.fits or space.limits is not None:
            method = TrustRegion(GaussNewton() if space.fits else Lagrangian())
        elif like is not None and isinstance(like.method, QuasiNewton):
            method = QuasiNewton(np.zeros(count), like.method.learned)
        point = space.enter(start.points[0])
        here = Iterate(point, outputs, np.zeros((count, len(outputs))), np.zeros(len(outputs)))
        descent = cls(start.copy(), [_height(start)], here, method, space.limits is not None)
        if gauge and not space.fits:
            descent._gauge(space, GS * space.length(point))
        else:
            descent._probe(space, isinstance(method, QuasiNewton))
        return descent

    def propose(self, run: Run, box: Box) -> Batch:
        space, stage = Subspace(run, box, self.best.points[0]), self.stage
        if stage is None:
            # Trials that are no probes get moved onto equalities, but bring no residuals.
            plain = not space.fits or (space.limits is not None and space.limits.equality.any())
            trials = self.method.trials
            if self.ahead is not None:
                trials = np.vstack([trials, self.ahead.points()])
            return Batch(space.leave(trials), probe=not plain)
        points = stage.points(self.here) if isinstance(stage, Gauge) else stage.points()
        return Batch(space.leave(points), probe=True)

    def update(self, run: Run, box: Box, evaluated: Population) -> None:
        """Take the results of `propose`."""
        space, stage = Subspace(run, box, self.best.points[0]), self.stage
        if self.constrained != (space.limits is not None):  # they have only now shown
            self.done = True
            return
        table = space.outputs(evaluated, len(self.here.outputs))
        self._widen(table.shape[1])
        with one_thread if box.dimension > 40 or table.size > 10_000 else nullcontext():
            if isinstance(stage, Gauge):
                stage.add(space, self.here, table)
                if stage.found is not None:
                    self._take_roughness(space, stage.found)
            elif stage is not None:
                stage.tables.append(table)
                if stage.complete and self._take_slopes(space, stage):
                    self._go_on(space, self._aim(space))
            else:
                self._judge(space, evaluated, table)

    @property
    def fall(self) -> float:
        """How far the value has come down from the first feasible one."""
        return next((value for value in self.trail if value < np.inf), np.inf) - self.trail[-1]

    def gradient(self, run: Run, box: Box) -> Floats | None:
        """Return the latest gradient by the user's variables, with 0 for those that stay put."""
        if self.sizes is None or (
            len(self.trail) == 1 and self.stage and not self.here.slopes.any()
        ):
            return None
        gradient = np.zeros(len(box.bounds))
        gradient[np.flatnonzero(box.free)[~box.integer]] = self.here.slopes[:, 0]
        return gradient / np.where(box.log_scale, box.decode(self.best.points)[0], 1.0)

    def unused(self, run: Run, box: Box) -> Mask:
        """Tell which coordinates have no effect here, like the place of a peak of no height."""
        space, flags = Subspace(run, box, self.best.points[0]), np.zeros(box.dimension, bool)
        if self.sizes is not None and space.limits is None:
            effects = self.method.effects(space, self.here)
            flags[~box.integer] = effects <= UN * min(abs(self.here.value), effects.max())
        return flags

    def spread(self, run: Run, box: Box) -> Floats:
        """Return deviations, or a covariance, with which to search on around the end.

        They are in shares of the box, and sized by what the latest steps gained.
        """
        space, method = Subspace(run, box, self.best.points[0]), self.method
        sizes = SP0 * space.length(self.here.point)
        sizes = (sizes if self.sizes is None else np.maximum(self.sizes, sizes)) / space.width
        curvature = method.learned if isinstance(method, QuasiNewton) else None
        if curvature is None or curvature.inverse.ndim < 2 or len(self.trail) < 3 or not SPC:
            return sizes
        inverse = curvature.inverse / np.outer(space.width, space.width)
        if not np.isfinite(inverse).all():
            return sizes
        bends, axes = np.linalg.eigh(inverse)
        shape = np.maximum(bends / bends[-1], SPC)
        return (axes * shape) @ axes.T * sizes.max() ** 2

    def _widen(self, width: int) -> None:
        """Make room for the residuals, whose number shows with the first probes."""
        here, extra = self.here, (0, width - len(self.here.outputs))
        if extra[1]:
            here.outputs = np.pad(here.outputs, extra, constant_values=np.nan)
            here.slopes = np.pad(here.slopes, ((0, 0), extra))
            here.roughness = np.pad(here.roughness, extra)

    def _gauge(self, space: Subspace, sizes: Floats) -> None:
        self.stage, self.gauged = Gauge.plan(space, self.here, sizes, self.room), self.best

    def _take_roughness(self, space: Subspace, found: Floats) -> None:
        here, end = self.here, space.constraints.stop
        before, here.roughness = here.errors(slice(end)), found
        change = np.maximum(here.errors(slice(end)), 1e-300) / np.maximum(before, 1e-300)
        if self.sizes is None or (change > 5).any() or (change < 0.2).any():
            self.failures = min(self.failures, 1)
            self._probe(space, self.sizes is not None or isinstance(self.method, QuasiNewton))
        else:
            self._remedy(space, False)

    def _probe(self, space: Subspace, two_sided: bool) -> None:
        self.sizes, self.two_sided = self._sizes(space, two_sided), two_sided
        self.stage = Differences.plan(space, self.here, self.sizes, two_sided, self.room)

    def _sizes(self, space: Subspace, two_sided: bool) -> Floats:
        here = self.here
        magnitude, longest = space.magnitude(here.point), _LONGEST_PROBE * space.length(here.point)
        if self.sizes is None and here.is_rough:
            shares = (here.roughness / np.abs(here.outputs))[here.roughness > 0]
            sizes = np.minimum(np.sqrt(np.median(shares)) * space.length(here.point), longest)
        elif self.sizes is None:
            sizes = (2**-13 if two_sided else 2**-23) * magnitude
        elif here.is_rough:
            sizes = self.method.probe_sizes(space, here) * (TW if two_sided else 1)
            sizes = np.fmin(sizes, np.fmin(longest, 30 * self.sizes + 1e-4 * magnitude))
        else:
            sizes = self.method.probe_sizes(space, here) * (10 if two_sided else 1)
            sizes = np.fmin(sizes, 1e-5 * magnitude)
        return np.fmax(sizes, 1e-12 * magnitude)

    def _take_slopes(self, space: Subspace, stage: Differences) -> bool:
        """Return False if the probes must be taken again, further from the inequalities."""
        here, (slopes, bends) = self.here, stage.derivatives()
        if space.fits and (stage.centre == here.point).all():
            here.outputs = stage.tables[0][0].copy()
        if space.limits is not None and self.trail[-1] < np.inf:
            known = np.isfinite(slopes[:, space.constraints]).all()
            if known and not np.isfinite(slopes[:, 0]).all() and self._lean_further():
                wider = here.slopes.copy()
                wider[:, space.constraints] = slopes[:, space.constraints]
                assert self.sizes is not None
                at = Iterate(here.point, here.outputs, wider, here.roughness)
                self.stage = Differences.plan(space, at, self.sizes, self.two_sided, self.room)
                return False
            self.room = min(self.room, _ROOM)
        if space.fits and np.isnan(here.outputs[space.residuals]).any():
            offset = (here.point - stage.centre) @ np.nan_to_num(slopes[:, space.residuals])
            here.outputs[space.residuals] = stage.tables[0][0, space.residuals] + offset
        self.method.learn(space, here, slopes, bends, stage.steps)
        self.stale = False
        return True

    def _lean_further(self) -> bool:
        self.room = max(_ROOM, 3 * self.room)
        return self.room < _ROOM * 3**_MOST_RELEANS

    def _aim(self, space: Subspace) -> Step:
        self.stage = self.candidate = None
        step = self.method.aim(space, self.here, self.failures > 1)
        # If points are free, take the next slopes at the first trial, which mostly wins.
        free = space.at_once >= AHEAD * (len(space.width) + 3) and isinstance(
            self.method, QuasiNewton
        )
        if step is Step.TRYING and free and self.sizes is not None:
            there = replace(self.here, point=space.clip(self.method.trials[0]))
            self.ahead = Differences.plan(space, there, self._sizes(space, False), False, 0.0)
        return step

    def _judge(self, space: Subspace, evaluated: Population, table: Floats) -> None:
        method, ahead, count = self.method, self.ahead, len(self.method.trials)
        step = method.judge(space, self.here, space.enter(evaluated.points[:count]), table[:count])
        if method.chosen >= 0:
            self.candidate = evaluated[method.chosen]
        self.ahead = None
        if ahead is not None and step is Step.TAKEN and method.chosen == 0:
            ahead.tables = [table[:1], table[count:]]
            self._move(space, ahead)
        else:
            self._go_on(space, step)

    def _go_on(self, space: Subspace, step: Step) -> None:
        if step is Step.TAKEN:
            self._move(space)
        elif step is not Step.TRYING and self.stale:
            self._probe(space, False)
        elif step is not Step.TRYING:
            self._remedy(space, step is Step.NEEDLESS)

    def _move(self, space: Subspace, ahead: Differences | None = None) -> None:
        here, to = self.here, self.candidate
        assert to is not None
        point, outputs = space.enter(to.points[0]), space.outputs(to, len(here.outputs))[0]
        gain = self.trail[-1] - _height(to)
        tiny = (np.abs(point - here.point) <= 1e-11 * space.magnitude(point)).all()
        idle = (tiny and not space.fits) or gain <= max(
            8 * 2.2e-16 * abs(here.value), IDLE * here.roughness[0]
        )
        self.stale = self.method.moved(space, here, point, outputs)
        if space.limits is not None and here.value == np.inf:
            self.room = _ROOM
        # Most errors are a share of the value. If these are not, a step will fail and show it.
        here.roughness[0] *= (
            np.fmin(abs(outputs[0] / here.value), 1.0) if here.value < np.inf else 1
        )
        here.point, here.outputs, self.best = point, outputs, to
        self.trail.append(_height(to))
        if self._has_levelled(space):
            self._finish(space)
            self.exact |= space.fits and not here.is_rough
        elif self._crawls(space):
            self.done = True
        elif idle:
            self._remedy(space, False)
        elif ahead is not None:
            self.failures, self.two_sided = 0, False
            self._take_slopes(space, ahead)
            self._go_on(space, self._aim(space))
        elif self.stale:
            self._go_on(space, self._aim(space))
        else:
            self.failures = 0
            self._probe(space, False)

    def _has_levelled(self, space: Subspace) -> bool:
        """Errors that were not measured, or a weak model, can keep up tiny gains for long."""
        steps, share = (5, 1e-6) if space.fits else (len(space.width) + 3, LV)
        trail = self.trail
        return len(trail) > steps + 1 and trail[-1 - steps] - trail[-1] < share * abs(trail[-1])

    def _crawls(self, space: Subspace) -> bool:
        """A long valley is followed for as long as the value falls by a fair share."""
        trail, count = self.trail, len(space.width)
        recent = trail[-min(CW + 2 * count, len(trail))] - trail[-1]
        return len(trail) > 100 + 10 * count and not recent > CR * abs(trail[-1])

    def _remedy(self, space: Subspace, needless: bool) -> None:
        """Take the next remedy for a step that gained nothing."""
        here, gauged = self.here, self.gauged
        plain = isinstance(self.method, QuasiNewton)
        if needless and not here.is_rough and (self.two_sided or not plain) and here.slopes.any():
            self._finish(space)
            return
        doubted = here.is_rough or not needless or not here.slopes.any()
        recent = gauged is not None and (
            gauged is self.best
            or abs(_height(gauged) - self.trail[-1]) <= GR * here.errors(space.value)[0]
        )
        if doubted and not recent:
            assert self.sizes is not None
            self._gauge(space, np.minimum(self.sizes / 3, GM * space.length(here.point)))
            return
        self.failures += 2 if self.two_sided and not self.failures else 1
        if self.failures > 2 or (len(self.trail) == 1 and self.two_sided):
            self._finish(space)
        else:
            self._probe(space, True)

    def _finish(self, space: Subspace) -> None:
        self.done, self.candidate = True, None
        feasible = self.trail[-1] < np.inf and not self.here.is_rough
        # So many steps mean a valley too narrow to rule out a slope along it.
        plain = space.fits or len(self.trail) <= 100 + 10 * len(space.width)
        self.exact = feasible and plain and self.method.is_smooth(space, self.here, self.fall)


SP0, SPC, UN = 1e-3, 1e-12, 1e-4
AHEAD, GM, LV, CW, CR = 1, 1e-4, 1e-12, 30, 1e-4
IDLE, GR = 1.0, 100


def _height(point: Population) -> float:
    return float(point.values[0]) if point.violations[0] == 0 else np.inf
