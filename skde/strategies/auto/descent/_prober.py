"""How long a descent's probes are, and where they go."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skde.engine import stored
from skde.numerics import Floats

from ._probes import Differences, Gauge
from ._step_rule import StepRule
from ._subspace import Iterate, Subspace

# Lengths, as shares of a coordinate's magnitude if the outputs are exact, or else of its length.
_FIRST_STEP, _FIRST_TWO_SIDED_STEP = 2**-23, 2**-13
_SHORTEST_STEP, _LONGEST_STEP, _LONGEST_ROUGH_STEP = 1e-12, 1e-5, 0.05
_FIRST_SPACING, _WIDEST_SPACING = 1e-5, 1e-4
_TWO_SIDED_FACTOR, _ROUGH_TWO_SIDED_FACTOR = 10, 3
_SIGNED_SCALE = 0.1  # of the box
_MOST_GROWTH = 30
_FRAME_STEP = 7  # times the distance over which the value bends by its error
_ROOM, _ROOM_GROWTH, _MOST_ROOM = 1.5, 2.0, 6.0


@stored
@dataclass(eq=False)
class Prober:
    """Plans probes, each sized from what the ones before have shown.

    Attributes
    ----------
    sizes : ndarray or None
        The lengths of the latest differences, which were `two_sided` or not.
    room : float
        Above 0, the objective has no value where an inequality is broken, so probes keep this many
        steps clear of those.
    """

    sizes: Floats | None = None
    two_sided: bool = False
    room: float = 0.0

    def gauge(self, space: Subspace, here: Iterate) -> Gauge:
        """What counts is the error on the scale of the differences."""
        length = space.length(here.point)
        spacing = _FIRST_SPACING * length
        if self.sizes is not None:
            spacing = np.minimum(self.sizes / 3, _WIDEST_SPACING * length)
        return Gauge.plan(space, here, spacing, self.room)

    def differences(
        self, space: Subspace, here: Iterate, method: StepRule, two_sided: bool
    ) -> Differences:
        self.sizes, self.two_sided = self._sizes(space, here, method, two_sided), two_sided
        # Across a narrow valley the errors of probes along the axes hide the slope along it. Yet
        # exact values show a kink only to those, as bends that no frame has adapted to.
        frame = method.frame() if here.is_rough or not two_sided else None
        if frame is not None:
            size = _FRAME_STEP * np.sqrt(here.errors(space.value)[0])
            size *= _ROUGH_TWO_SIDED_FACTOR if two_sided else 1
            longest = _LONGEST_ROUGH_STEP / np.abs(frame / space.length(here.point)).max(axis=1)
            if turned := Differences.in_frame(
                space, here, frame, np.fmin(size, longest), two_sided
            ):
                return turned
        return Differences.plan(space, here, self.sizes, two_sided, self.room)

    def ahead(self, space: Subspace, here: Iterate, method: StepRule) -> Differences:
        """Return differences at the method's first trial, for use if that is taken."""
        there = replace(here, point=space.clip(method.trials[0]))
        return Differences.plan(space, there, self._sizes(space, here, method, False), False, 0.0)

    def keep_clear(self) -> None:
        self.room = _ROOM

    def again(self, space: Subspace, here: Iterate, slopes: Floats) -> Differences | None:
        """Return new differences if these `slopes` lack values because of the inequalities."""
        if space.limits is None or self.sizes is None:
            return None
        lacking = not np.isfinite(slopes[:, 0]).all()
        guided = lacking and np.isfinite(slopes[:, space.constraints]).all()
        if not guided or self.room >= _MOST_ROOM:
            self.room = min(self.room, _ROOM)
            return None
        self.room = max(_ROOM, _ROOM_GROWTH * self.room)
        there = replace(here, slopes=np.where(np.isfinite(slopes), slopes, 0.0))
        return Differences.plan(space, there, self.sizes, self.two_sided, self.room)

    def _sizes(self, space: Subspace, here: Iterate, method: StepRule, two_sided: bool) -> Floats:
        magnitude = space.magnitude(here.point)
        if here.is_rough:
            sizes = self._rough_sizes(space, here, method, two_sided)
        elif self.sizes is None:
            # A coordinate that may have either sign is near 0 by chance, and not by its scale.
            signed = (space.lower < 0) & (space.upper > 0)
            scale = np.maximum(magnitude, signed * _SIGNED_SCALE * space.width)
            sizes = (_FIRST_TWO_SIDED_STEP if two_sided else _FIRST_STEP) * scale
        else:
            sizes = method.probe_sizes(space, here) * (_TWO_SIDED_FACTOR if two_sided else 1)
            sizes = np.fmin(sizes, _LONGEST_STEP * magnitude)
        return np.fmax(sizes, _SHORTEST_STEP * magnitude)

    def _rough_sizes(
        self, space: Subspace, here: Iterate, method: StepRule, two_sided: bool
    ) -> Floats:
        length = space.length(here.point)
        if self.sizes is None:  # the root of the relative error (Moré and Wild, 2012)
            shares = (here.roughness / np.abs(here.outputs))[here.roughness > 0]
            return min(float(np.sqrt(np.median(shares))), _LONGEST_ROUGH_STEP) * length
        sizes = method.probe_sizes(space, here) * (_ROUGH_TWO_SIDED_FACTOR if two_sided else 1)
        grown = _MOST_GROWTH * self.sizes + _WIDEST_SPACING * length
        return np.fmin(sizes, np.minimum(_LONGEST_ROUGH_STEP * length, grown))
