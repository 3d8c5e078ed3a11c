"""A local descent as a sequence of batches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Batch, Box, Population, Run, stored
from skde.numerics import EPS, Floats, Mask, one_thread

from ._models import GaussNewton, Lagrangian
from ._prober import Prober
from ._probes import Differences, Gauge
from ._quasi_newton import QuasiNewton
from ._step_rule import Step, StepRule
from ._subspace import Iterate, Subspace
from ._trail import Trail
from ._trust_region import TrustRegion

_NEW_ERRORS = 5  # the factor by which a gauge must differ from the last to be news
_SLIGHT = 1e-5  # errors, as a share of the fall, that cannot be the landscape's own ripples
_UNUSED = 1e-4  # a coordinate's effect, as a share of the value
_FINISHING_SPREAD = 1e-3  # of a coordinate's length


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
        The point that it has reached, which `here` describes.
    exact : bool
        It ended at a smooth minimum, so that the value is good to rounding.
    stage : Gauge, Differences or None
        None while a step is under way, whose best trial so far is the `candidate`.
    ahead : Differences or None
        Those that go out with the trials, when a batch has room for them.
    gauged_at : int or None
        The step at which the roughness was last measured.
    stale : bool
        The slopes were updated to this point, and not measured there.
    modelled : bool
        The latest probes bore the model out, so that even rough values show a smooth minimum.
    """

    best: Population
    here: Iterate
    trail: Trail
    method: StepRule
    prober: Prober
    constrained: bool
    stage: Gauge | Differences | None = None
    ahead: Differences | None = None
    candidate: Population | None = None
    gauged_at: int | None = None
    stale: bool = False
    modelled: bool = False
    failures: int = 0
    done: bool = False
    exact: bool = False

    @classmethod
    def begin(
        cls, run: Run, box: Box, start: Population, gauge: bool, guide: Descent | None = None
    ) -> Descent | None:
        """Return a descent, if one can start there. It may take its curvature from a `guide`.

        Unless it is to `gauge` the roughness first, it does so only when a step fails.
        """
        space = Subspace(run, box, start.points[0])
        point, outputs = space.enter(start.points[0]), space.outputs(start)[0]
        excess, count = space.excess(outputs), len(point)
        if not count or not np.isfinite(excess).all() or not (outputs[0] < np.inf or excess.any()):
            return None
        method: StepRule
        if space.fits or space.limits is not None:
            method = TrustRegion(GaussNewton() if space.fits else Lagrangian())
        else:
            guiding = guide.method if guide else None
            learned = guiding.learned if isinstance(guiding, QuasiNewton) else None
            method = QuasiNewton(np.zeros(count), learned)
        here = Iterate(point, outputs, np.zeros((count, len(outputs))), np.zeros(len(outputs)))
        descent = cls(start.copy(), here, Trail(count), method, Prober(), space.limits is not None)
        descent.trail.add(start)
        if gauge and not space.fits:  # the start may have come without its residuals
            descent._gauge(space)
        else:
            descent._probe(space, method.needs_bends)
        return descent

    def propose(self, run: Run, box: Box) -> Batch:
        space, stage = self._space(run, box), self.stage
        if stage is not None:
            points = stage.points(self.here) if isinstance(stage, Gauge) else stage.points()
            return Batch(space.leave(points), probe=True)
        trials = self.method.trials
        if self.ahead is not None:
            trials = np.vstack([trials, self.ahead.points()])
        # Only probes bring residuals, but only other points are moved onto equalities.
        equalities = space.limits is not None and space.limits.equality.any()
        return Batch(space.leave(trials), probe=space.fits and not equalities)

    def update(self, run: Run, box: Box, evaluated: Population) -> None:
        """Take the results of `propose`."""
        space, stage, here = self._space(run, box), self.stage, self.here
        if self.constrained != (space.limits is not None):  # they have only now shown
            self.done = True
            return
        table = space.outputs(evaluated, len(here.outputs))
        here.widen(table.shape[1])
        with one_thread(len(here.point) * max(here.slopes.size, len(here.point) ** 2)):
            if stage is None:
                self._judge(space, evaluated, table)
            elif isinstance(stage, Gauge):
                if (roughness := stage.add(space, here, table)) is not None:
                    self._take_roughness(space, roughness)
            else:
                stage.tables.append(table)
                if stage.complete:
                    self._take_slopes(space, stage)

    @property
    def residuals(self) -> Floats:
        """Those at `best`, in a fit."""
        return self.best.outputs.get("residuals", np.empty((1, 0)))[0]

    def gradient(self, box: Box) -> Floats | None:
        """Return the latest gradient by the user's variables, with 0 for those that stay put."""
        if not (self.here.slopes.any() or self.done):
            return None
        gradient = np.zeros(len(box.bounds))
        gradient[np.flatnonzero(box.free)[~box.integer]] = self.here.slopes[:, 0]
        return gradient / np.where(box.log_scale, box.decode(self.best.points)[0], 1.0)

    def unused(self, run: Run, box: Box) -> Mask:
        """Tell which coordinates have no effect here, like the place of a peak of no height."""
        flags = np.zeros(box.dimension, bool)
        if self.trail.steps and not self.constrained:
            effects = self.method.effects(self._space(run, box), self.here)
            flags[~box.integer] = effects < _UNUSED * min(abs(self.here.value), effects.max())
        return flags

    def spread(self, run: Run, box: Box) -> Floats:
        """Return deviations or a covariance, in shares of the box, to search on around the end."""
        space, method = self._space(run, box), self.method
        sizes = _FINISHING_SPREAD * space.length(self.here.point)
        if self.prober.sizes is not None:
            sizes = np.maximum(sizes, self.prober.sizes)
        curvature = method.learned if isinstance(method, QuasiNewton) else None
        if curvature is None or curvature.inverse.ndim < 2:
            return sizes / space.width
        shape = curvature.inverse / np.outer(space.width, space.width)
        covariance = shape / shape.trace() * (sizes / space.width).max() ** 2
        return covariance if np.isfinite(covariance).all() else sizes / space.width

    def _space(self, run: Run, box: Box) -> Subspace:
        return Subspace(run, box, self.best.points[0])

    def _gauge(self, space: Subspace) -> None:
        self.stage, self.gauged_at = self.prober.gauge(space, self.here), self.trail.steps

    def _probe(self, space: Subspace, two_sided: bool) -> None:
        self.stage = self.prober.differences(space, self.here, self.method, two_sided)

    def _take_roughness(self, space: Subspace, roughness: Floats) -> None:
        here, judged = self.here, slice(space.constraints.stop)
        before, here.roughness = here.errors(judged), roughness
        after = here.errors(judged)
        if self.prober.sizes is None:
            self._probe(space, self.method.needs_bends)
        elif (np.maximum(before, after) > _NEW_ERRORS * np.minimum(before, after)).any():
            self.failures = min(self.failures, 1)
            self._probe(space, True)
        else:
            self._remedy(space, Step.FAILED)

    def _take_slopes(self, space: Subspace, probes: Differences) -> None:
        here, (slopes, bends, steps) = self.here, probes.derivatives()
        if self.trail.value < np.inf and (again := self.prober.again(space, here, slopes)):
            self.stage = again
            return
        if space.fits and np.isnan(here.outputs[space.residuals]).any():
            there = probes.tables[0][0] + (here.point - probes.centre) @ np.nan_to_num(slopes)
            here.outputs[space.residuals] = there[space.residuals]
        self.method.learn(space, here, slopes, bends, steps)
        self.stale, self.modelled = False, probes.bear_out_frame()
        self._aim(space)

    def _aim(self, space: Subspace) -> None:
        self.stage = self.candidate = None
        step = self.method.aim(space, self.here, self.failures > 1)
        has_room = space.at_once >= len(space.width) + 3
        if step is not Step.TRYING:
            self._remedy(space, step)
        elif has_room and isinstance(self.method, QuasiNewton):
            self.ahead = self.prober.ahead(space, self.here, self.method)

    def _judge(self, space: Subspace, evaluated: Population, table: Floats) -> None:
        method, ahead, count = self.method, self.ahead, len(self.method.trials)
        step = method.judge(space, self.here, space.enter(evaluated.points[:count]), table[:count])
        self.ahead = None
        if method.chosen >= 0:
            self.candidate = evaluated[method.chosen]
        if ahead is not None:
            ahead.tables = [table[:1], table[count:]]
        if step is Step.TAKEN and self.candidate is not None:
            self._move(space, self.candidate, ahead if method.chosen == 0 else None)
        elif step is not Step.TRYING:
            self._remedy(space, step)

    def _move(self, space: Subspace, to: Population, probes: Differences | None) -> None:
        here, trail = self.here, self.trail
        point, outputs = space.enter(to.points[0]), space.outputs(to, len(here.outputs))[0]
        self.best, before = to, trail.value
        trail.add(to)
        idle = before - trail.value <= max(8 * EPS * abs(before), here.roughness[0]) < np.inf
        idle |= (
            not space.fits and (np.abs(point - here.point) <= 1e-11 * space.magnitude(point)).all()
        )
        self.stale = self.method.moved(space, here, point, outputs) and not idle
        if here.value == np.inf:
            self.prober.keep_clear()
        here.move(point, outputs)
        if trail.has_levelled(space.fits) or trail.crawls():
            self._finish(space, trail.has_levelled(space.fits) and space.fits)
        elif idle:
            self._remedy(space, Step.FAILED)
        elif self.stale:
            self._aim(space)
        elif probes is not None:
            self.failures, self.prober.two_sided = 0, False
            self._take_slopes(space, probes)
        else:
            self.failures = 0
            self._probe(space, False)

    def _remedy(self, space: Subspace, step: Step) -> None:
        """Take the next remedy for a step that gained nothing."""
        here, trail, two_sided = self.here, self.trail, self.prober.two_sided
        believed = step is Step.NEEDLESS and not here.is_rough and here.slopes.any()
        if self.stale:
            self._probe(space, False)
        elif believed and (two_sided or not self.method.needs_bends):
            self._finish(space)
        elif not (believed or self._is_gauged(space)):
            self._gauge(space)
        else:
            self.failures += 2 if two_sided and not self.failures else 1
            if self.failures > 2 or (two_sided and (self.modelled or not trail.steps)):
                self._finish(space)
            elif two_sided and isinstance(self.method, QuasiNewton) and here.is_rough:
                self._aim(space)
            else:
                self._probe(space, True)

    def _is_gauged(self, space: Subspace) -> bool:
        """Tell whether the value has hardly changed since the roughness was measured."""
        if self.gauged_at is None or self.gauged_at == self.trail.steps:
            return self.gauged_at is not None
        gain = self.trail.values[self.gauged_at] - self.trail.value
        return bool(gain <= 100 * self.here.errors(space.value)[0])

    def _finish(self, space: Subspace, exact: bool = False) -> None:
        here, trail = self.here, self.trail
        self.done, self.candidate = True, None
        # Along a very narrow valley, only a Gauss-Newton model can rule out a slope.
        if here.is_rough:
            self.exact = self.modelled and here.roughness[0] < _SLIGHT * trail.fall
        elif trail.value < np.inf and (space.fits or not trail.is_long):
            self.exact = exact or self.method.is_smooth(space, here, trail.fall)
