"""A local descent, as a sequence of batches.

It alternates between differences, for the outputs' slopes, and the trials of a step. The steps
come from BFGS within bounds, from SQP under constraints, and from Levenberg-Marquardt in a fit.

The outputs may be rounded or noisy. So the descent estimates their errors from points along a
short line, and sizes its differences and its tolerances from those (Moré and Wild, Estimating
Computational Noise, 2011). When a step fails it tries these remedies in turn: a new estimate of
the noise, two-sided differences, and a fresh Hessian. After that it is done.

If the caller has gradients, they come with the trials, and there are no differences. The same short
line then checks them, at the start and at the end. Where they are missing or disagree with the
values, the descent goes on with differences.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from skde.numerics import EPS, Floats, Mask, one_thread

from ._probes import Differences, NoiseLine, ProbePlanner
from ._problem import Iterate, LocalProblem, Step, StepRule
from ._quasi_newton import InverseHessian, QuasiNewton
from ._trust_region import GaussNewton, Lagrangian, TrustRegion

_NEW_NOISE = 5  # the factor by which an estimate must differ from the last to change the probes
_SLIGHT = 1e-5  # noise below this share of the total decrease cannot be hiding other minima
_AGREEMENT_RATE = 0.12
_NO_EFFECT = 1e-6  # a variable's effect, as a share of the value
# A descent ends when its latest steps gain less than this share of the value.
_LEAST_GAIN, _LEAST_GAIN_IN_FITS, _LEAST_GAIN_IF_LONG = 1e-12, 1e-6, 1e-4
_LEAST_SHARE_OF_DECREASE = 1e-18  # with gradients, digits beyond this would double the cost


@dataclass(eq=False)
class Descent:
    """Moves a point to a local minimum. It is plain data, so each call takes the problem."""

    here: Iterate  # the current iterate
    method: StepRule  # the rule for steps
    probing: ProbePlanner = field(default_factory=ProbePlanner)  # plans the finite differences
    # The value at the start and after each step; inf while infeasible.
    values: list[float] = field(default_factory=list)
    stage: NoiseLine | Differences | None = None  # the probes that are out; None during a step
    candidate: tuple[Floats, Floats] | None = None  # the step's best trial, with its outputs
    ahead: Differences | None = None  # probes sent with the trials, if a batch has free slots
    noise_step: int | None = None  # the step at which the noise was last estimated
    stale: bool = False  # the slopes come from Broyden's update, not from probes
    model_confirmed: bool = False  # the latest probes confirmed the Hessian, despite any noise
    failures: int = 0  # steps in a row that gained nothing
    agreement: float = 1.0  # a running mean of how often the model's own step was about right
    done: bool = False
    exact: bool = False  # it ended at a smooth minimum, as precisely as the errors allow
    has_gradients: bool = False  # the slopes come from the caller
    offered: Floats | None = None  # the caller's slopes at the candidate
    outcome: str = ""  # the name of the `Step` that gained nothing, while the gradient is checked
    doubted: Floats | None = None  # a gradient that the next differences are to judge
    wrong_slope: int | None = None  # a variable in which they have proved it wrong

    @classmethod
    def begin(
        cls,
        problem: LocalProblem,
        point: Floats,
        outputs: Floats,
        noisy: bool,
        earlier: Descent | None,
        has_gradients: bool = False,
    ) -> Descent | None:
        """Return a descent, if one can start there. It may take its Hessian from an `earlier` one.

        Unless the outputs may be `noisy`, it estimates their noise only when a step fails.
        """
        excess, count = problem.excess(outputs), len(point)
        if not count or not np.isfinite(excess).all() or not (outputs[0] < np.inf or excess.any()):
            return None
        method = _method(problem, count, earlier.inverse_hessian if earlier else None)
        slopes, noise = np.zeros((count, len(outputs))), np.zeros(len(outputs))
        descent = cls(Iterate(point, problem.scale_at(point), outputs, slopes, noise), method)
        descent.values.append(float(outputs[0]))
        if has_gradients:
            descent.has_gradients, method.trials = True, point[None]
        elif noisy and not problem.fits:  # the start may have come without its residuals
            descent._estimate_noise(problem)
        else:
            descent._probe(problem, method.needs_curvatures)
        return descent

    def propose(self) -> Floats:
        """Return the probes of the `stage`, or else the trials. They may need clipping."""
        stage = self.stage
        if stage is not None:
            return stage.points(self.here) if isinstance(stage, NoiseLine) else stage.points()
        trials = self.method.trials
        return trials if self.ahead is None else np.vstack([trials, self.ahead.points()])

    def update(
        self, problem: LocalProblem, points: Floats, outputs: Floats, slopes: Floats | None = None
    ) -> None:
        """Take the results of `propose`: a row of `outputs` for each point, and any `slopes`."""
        stage, here = self.stage, self.here
        here.widen(outputs.shape[1])
        with one_thread(len(here.point) * max(here.slopes.size, len(here.point) ** 2)):
            if self.wants_gradients and self.noise_step is None:  # the start was evaluated again
                self._take_gradients(problem, None if slopes is None else slopes[0])
            elif stage is None:
                self._take_results(problem, points, outputs, slopes)
            elif isinstance(stage, NoiseLine):
                if (noise := stage.add(here, outputs)) is not None:
                    self._take_noise(problem, noise)
            else:
                stage.tables.append(outputs)
                if stage.complete:
                    self._take_slopes(problem, stage)

    @property
    def wants_gradients(self) -> bool:
        """Whether the points of `propose` should come with the caller's slopes."""
        return self.has_gradients and self.stage is None

    @property
    def steps(self) -> int:
        return len(self.values) - 1

    @property
    def decrease(self) -> float:
        """How far the value has come down from the first feasible one."""
        return max((v for v in self.values if v < math.inf), default=math.inf) - self.values[-1]

    @property
    def trusts_model(self) -> bool:
        """Whether most recent steps were about as long as the model's; not so if it is rugged."""
        return self.agreement > 0.5

    @property
    def inverse_hessian(self) -> InverseHessian | None:
        return self.method.learned if isinstance(self.method, QuasiNewton) else None

    def gain(self, steps: int) -> float:
        """Return the decrease over the latest steps; inf if there are no more than those."""
        return abs(self.values[-1 - steps] - self.values[-1]) if self.steps > steps else math.inf

    def ineffective(self, problem: LocalProblem) -> Mask:
        """Tell which variables have no effect here, such as the centre of a peak of height 0."""
        here = self.here
        effects = self.method.effects(problem, here)
        small = effects <= _NO_EFFECT * min(abs(here.value), effects.max())
        return np.asarray(small & ~here.slopes[:, problem.constraints].any(axis=1))

    @property
    def _is_long(self) -> bool:
        """Whether it has taken more steps than any but a very narrow valley needs."""
        return self.steps > 100 + 10 * len(self.here.point)

    @property
    def _crawls(self) -> bool:
        least = _LEAST_GAIN_IF_LONG * abs(self.values[-1])
        return self._is_long and not self.gain(30 + 2 * len(self.here.point)) > least

    def _estimate_noise(self, problem: LocalProblem) -> None:
        inside = self.has_gradients and problem.limits is not None
        self.stage = self.probing.noise_line(problem, self.here, inside)
        self.noise_step = self.steps

    def _probe(self, problem: LocalProblem, two_sided: bool) -> None:
        self.stage = self.probing.differences(problem, self.here, self.method, two_sided)

    def _take_noise(self, problem: LocalProblem, noise: Floats) -> None:
        """Adopt a new estimate of the noise, and probe again if it changes the step lengths."""
        here, judged = self.here, slice(problem.constraints.stop)
        before, here.noise = here.errors(judged), noise
        after = here.errors(judged)
        if self.has_gradients:
            self._check_gradient(problem)
        elif self.probing.sizes is None:
            self._probe(problem, self.method.needs_curvatures)
        elif (np.maximum(before, after) > _NEW_NOISE * np.minimum(before, after)).any():
            self.failures = min(self.failures, 1)
            self._probe(problem, True)
        else:
            self._recover(problem, Step.FAILED)

    def _take_gradients(self, problem: LocalProblem, slopes: Floats | None) -> None:
        if slopes is None or not np.isfinite(slopes).all():
            self._do_without_gradients(problem)
            return
        self.method.learn(problem, self.here, slopes, None, None)
        if self.noise_step is None:
            self._estimate_noise(problem)
        else:
            self._begin_step(problem)

    def _check_gradient(self, problem: LocalProblem) -> None:
        """Go on, try a fresh Hessian or end, if the line has confirmed the gradient."""
        line, outcome, self.outcome = self.stage, self.outcome, ""
        assert isinstance(line, NoiseLine)
        unseen = not outcome and not np.isfinite(line.table[:, 0]).all()  # the end is checked too
        if not (unseen or line.confirms(self.here)):
            self.doubted = self.here.slopes[:, 0].copy()
            self._do_without_gradients(problem)
        elif outcome == Step.STATIONARY.name or self.failures > 2:
            self._finish(problem)
        else:
            self._begin_step(problem)

    def _do_without_gradients(self, problem: LocalProblem) -> None:
        self.has_gradients, self.failures, self.noise_step = False, 0, None
        self.method = _method(problem, len(self.here.point), None)
        self.stage = self.probing.judging(problem, self.here, self.method)

    def _take_slopes(self, problem: LocalProblem, probes: Differences) -> None:
        here, (slopes, curvatures, steps) = self.here, probes.derivatives()
        feasible = self.values[-1] < np.inf
        if feasible and (again := self.probing.repeat_inside(problem, here, slopes)):
            self.stage = again
            return
        if problem.fits and np.isnan(here.outputs[problem.residuals]).any():
            there = probes.tables[0][0] + (here.point - probes.centre) @ np.nan_to_num(slopes)
            here.outputs[problem.residuals] = there[problem.residuals]
        if self.doubted is not None and (probes.centre == here.point).all():
            self.wrong_slope = probes.refute(here, self.doubted)
        self.doubted = None
        self.method.learn(problem, here, slopes, curvatures, steps)
        self.stale, self.model_confirmed = False, probes.confirm_basis()
        self._begin_step(problem)

    def _begin_step(self, problem: LocalProblem) -> None:
        self.stage = self.candidate = None
        step = self.method.begin_step(problem, self.here, self.failures > 1)
        has_slots = problem.batch_size >= len(self.here.point) + 3 and not self.has_gradients
        if step is not Step.TRYING:
            self._recover(problem, step)
        elif has_slots and isinstance(self.method, QuasiNewton):
            self.ahead = self.probing.ahead(problem, self.here, self.method)

    def _take_results(
        self, problem: LocalProblem, points: Floats, outputs: Floats, slopes: Floats | None
    ) -> None:
        method, ahead, count = self.method, self.ahead, len(self.method.trials)
        step = method.take_results(problem, self.here, points[:count], outputs[:count])
        self.ahead = None
        if method.chosen >= 0:
            self.candidate = points[method.chosen], outputs[method.chosen]
            self.offered = None if slopes is None else slopes[method.chosen]
        if ahead is not None:
            ahead.tables = [outputs[:1], outputs[count:]]
        if step is Step.TAKEN and self.candidate is not None:
            self._move(problem, *self.candidate, ahead if method.chosen == 0 else None)
        elif step is not Step.TRYING:
            self._recover(problem, step)

    def _move(
        self, problem: LocalProblem, point: Floats, outputs: Floats, probes: Differences | None
    ) -> None:
        """Accept a step. Then end, recover from a stall, or get the derivatives there."""
        here, before = self.here, self.values[-1]
        self.values.append(float(outputs[0]))
        feasible = not problem.excess(outputs).any()
        self.agreement += _AGREEMENT_RATE * (self.method.agreed - self.agreement)
        idle = abs(before - self.values[-1]) <= max(8 * EPS * abs(before), here.noise[0]) < np.inf
        idle &= not problem.excess(here.outputs).any()
        idle |= not problem.fits and (np.abs(point - here.point) <= 1e-11 * here.magnitude).all()
        self.stale = self.method.moved(problem, here, point, outputs) and not idle
        if here.value == np.inf:
            self.probing.keep_clear()
        here.move(point, outputs)
        # Noise that was not measured, or a weak model, can keep up tiny gains for long.
        steps, least = (5, _LEAST_GAIN_IN_FITS) if problem.fits else (len(point) + 3, _LEAST_GAIN)
        size = abs(self.values[-1])
        if self.has_gradients:
            self._go_on_with_gradients(
                problem, bool(idle or (feasible and self.gain(5) < least * size))
            )
        elif feasible and self.gain(steps) < least * size:
            self._finish(problem, problem.fits)
        elif self._crawls:
            self._finish(problem)
        elif idle:
            self._recover(problem, Step.FAILED)
        elif self.stale:
            self._begin_step(problem)
        elif probes is not None:
            self.failures, self.probing.two_sided = 0, False
            self._take_slopes(problem, probes)
        else:
            self.failures = 0
            self._probe(problem, False)

    def _go_on_with_gradients(self, problem: LocalProblem, idle: bool) -> None:
        slopes, self.failures = self.offered, self.failures * idle
        settled = self.gain(3) < _LEAST_SHARE_OF_DECREASE * self.decrease < math.inf
        if slopes is not None and np.isfinite(slopes).all() and (idle or settled or self._crawls):
            self.method.learn(problem, self.here, slopes, None, None)
            self._recover(problem, Step.STATIONARY)
        else:
            self._take_gradients(problem, slopes)

    def _recover(self, problem: LocalProblem, step: Step) -> None:
        """Take the next remedy for a step that gained nothing."""
        here, two_sided = self.here, self.probing.two_sided
        # A value that did not change at all may only be rounded.
        believed = step is Step.STATIONARY and not here.is_noisy and here.slopes[:, 0].any()
        if self.has_gradients:
            self.outcome, self.failures = step.name, self.failures + 2
            self._estimate_noise(problem)
        elif self.stale:
            self._probe(problem, False)
        elif believed and (two_sided or not self.method.needs_curvatures):
            self._finish(problem)
        elif not (believed or self._noise_is_current(problem)):
            self._estimate_noise(problem)
        else:
            self.failures += 2 if two_sided and not self.failures else 1
            if self.failures > 2 or (two_sided and (self.model_confirmed or not self.steps)):
                self._finish(problem)
            elif two_sided and isinstance(self.method, QuasiNewton) and here.is_noisy:
                self._begin_step(problem)
            else:
                self._probe(problem, True)

    def _noise_is_current(self, problem: LocalProblem) -> bool:
        """Tell whether the value has hardly changed since the noise was estimated."""
        if self.noise_step is None or self.noise_step == self.steps:
            return self.noise_step is not None
        gain = abs(self.values[self.noise_step] - self.values[-1])
        return bool(gain <= 100 * self.here.errors(problem.value)[0])

    def _finish(self, problem: LocalProblem, exact: bool = False) -> None:
        here = self.here
        self.done, self.candidate = True, None
        if here.is_noisy:
            slight = here.noise[0] < _SLIGHT * self.decrease
            self.exact = (self.model_confirmed or problem.fits) and slight
        # Along a very narrow valley, only a Gauss-Newton model can rule out a slope.
        elif not problem.excess(here.outputs).any() and (problem.fits or not self._is_long):
            self.exact = exact or self.method.is_smooth(problem, here, self.decrease)


def _method(problem: LocalProblem, count: int, inverse: InverseHessian | None) -> StepRule:
    if problem.fits or problem.limits is not None:
        return TrustRegion(GaussNewton() if problem.fits else Lagrangian())
    return QuasiNewton(np.zeros(count), inverse)
