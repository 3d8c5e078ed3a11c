"""The two kinds of probe around an iterate: for its outputs' slopes, and for their errors."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from skde.engine import stored
from skde.numerics import EPS, Floats
from skde.numerics.differences import axis_probes, derivatives, inward_steps, opposite_steps
from skde.numerics.projection import least_change
from skde.numerics.roughness import NODES, QUICK_NODES, looks_smooth, roughness

from ._subspace import Iterate, Subspace

_BATCH_COORDINATES = 1_000_000
_STEPS_PER_BAND = 8  # between two limits of one constraint
_FRAME_TOLERANCE = 1.0  # of the logarithm of a bend
_WIDENING, _WIDEST = 30, 0.02  # of the spacing along a line, as a factor and as a share of the box


@stored
@dataclass(eq=False)
class Differences:
    """One or two `steps` along each axis from a `centre`, whose outputs are the first `table`.

    With a `frame`, its rows are the axes, and the value should bend by 1 along each.
    """

    centre: Floats
    steps: Floats
    tables: list[Floats] = field(default_factory=list)
    frame: Floats | None = None

    @classmethod
    def plan(
        cls, space: Subspace, here: Iterate, sizes: Floats, two_sided: bool, room: float
    ) -> Differences:
        """With `room` above 0, keep that many steps clear of the inequalities."""
        centre = here.point
        if room:
            sizes = _fit_bands(space, here, sizes)
            reach = np.abs(here.slopes[:, space.constraints] * sizes[:, None]).max(axis=0)
            centre = space.clip(centre + _lean(space, here, sizes, room * (1 + two_sided) * reach))
        steps = inward_steps(centre, sizes, space.lower, space.upper)[None]
        if two_sided:
            steps = np.vstack([steps, opposite_steps(centre, steps, space.lower, space.upper)])
        lacks_residuals = space.fits and np.isnan(here.outputs[space.residuals]).all()
        known = (centre is here.point or (centre == here.point).all()) and not lacks_residuals
        return cls(centre, steps, [here.outputs[None]] if known else [])

    @classmethod
    def in_frame(
        cls, space: Subspace, here: Iterate, frame: Floats, sizes: Floats, two_sided: bool
    ) -> Differences | None:
        """Return None if the bounds are in the way."""
        reach = np.abs(frame * sizes[:, None]).max(axis=0)
        if not (reach < np.minimum(here.point - space.lower, space.upper - here.point)).all():
            return None
        return cls(
            here.point, np.array([sizes, -sizes][: 1 + two_sided]), [here.outputs[None]], frame
        )

    @property
    def complete(self) -> bool:
        return sum(map(len, self.tables)) > self.steps.size

    def points(self) -> Floats:
        count, first = len(self.centre), max(sum(map(len, self.tables)) - 1, 0)
        rows = np.arange(first, min(self.steps.size, first + 1 + _BATCH_COORDINATES // count))
        if self.frame is None:
            probes = axis_probes(self.centre, rows % count, self.steps.ravel()[rows])
        else:
            probes = self.centre + self.steps.ravel()[rows, None] * self.frame[rows % count]
        return probes if self.tables else np.vstack([self.centre, probes])

    def bear_out_frame(self) -> bool:
        """Tell whether two-sided probes found about the bends that the `frame` predicts."""
        if self.frame is None or len(self.steps) < 2:
            return False
        values = np.concatenate(self.tables)[:, 0]
        bends = (values[1:] - values[0]).reshape(2, -1).sum(axis=0) / self.steps[0] ** 2
        return bool((np.abs(np.log(bends)) < _FRAME_TOLERANCE).all())

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Return slopes and bends by coordinate, and the steps whose bias is left in them."""
        table = np.concatenate(self.tables)
        table[1:] -= table[0]
        slopes, bends = derivatives(self.steps, table[1:].reshape(*self.steps.shape, -1))
        if self.frame is None:
            return slopes, bends, self.steps
        slopes = slopes - np.isnan(bends) * self.steps[0, :, None] / 2
        slopes = linalg.solve_triangular(self.frame, slopes, check_finite=False)
        return slopes, np.full_like(slopes, np.nan), 0 * self.steps


@stored
@dataclass(eq=False)
class Gauge:
    """Points along a short line, at multiples of `spacing`. They show each output's roughness."""

    spacing: Floats
    table: Floats

    @classmethod
    def plan(cls, space: Subspace, here: Iterate, sizes: Floats, room: float) -> Gauge:
        """With `room` above 0, the line leads away from the inequalities."""
        # Unequal shares keep the line out of a valley or ridge that follows a diagonal.
        shares = 0.5 + np.sqrt(np.arange(2, len(sizes) + 2) * np.pi) % 1
        line = inward_steps(here.point, NODES[-1] * shares * sizes, space.lower, space.upper)
        if room:
            reach = np.abs(line @ here.slopes[:, space.constraints])
            line = space.clip(here.point + line + _lean(space, here, sizes, room * reach))
            line -= here.point
        return cls(line / NODES[-1], here.outputs[None])

    def points(self, here: Iterate) -> Floats:
        end = QUICK_NODES if len(self.table) == 1 else len(NODES)
        return here.point + np.multiply.outer(NODES[len(self.table) : end], self.spacing)

    def add(self, space: Subspace, here: Iterate, table: Floats) -> Floats | None:
        """Take results, and return the roughness once they are enough to tell it."""
        self.table = table = np.vstack([self.table, table])
        changes = np.abs(table - table[0]).max(axis=0)
        # Rounding the point moves an output by its slope, of which the line shows one direction.
        stretch = np.abs(here.point / self.spacing)[self.spacing != 0].max(initial=0.0)
        rounding = np.fmax(EPS * np.abs(table[0]) + EPS * stretch * changes, 0.0)
        if changes[0] == 0 and self._widen(space):
            return None
        if len(table) < len(NODES):
            smooth = looks_smooth(table, rounding).all()
            return np.where(np.isfinite(changes), 0.0, here.roughness) if smooth else None
        deviations, levelled = roughness(table)
        found = np.where(levelled & (deviations > 10 * rounding), deviations, 0.0)
        return np.where(np.isfinite(deviations), found, here.roughness)

    def _widen(self, space: Subspace) -> bool:
        """Rounding may hide every change, so look again along a longer line if there is room."""
        factor = min(_WIDENING, _WIDEST / np.abs(self.spacing / space.width).max())
        if not factor > 2:
            return False
        self.spacing, self.table = self.spacing * factor, self.table[:1]
        return True


def _fit_bands(space: Subspace, here: Iterate, sizes: Floats) -> Floats:
    """Shorten the steps until they fit between two-sided limits."""
    assert space.limits is not None
    gaps = np.where(space.limits.equality, np.inf, space.limits.upper - space.limits.lower)
    crowding = np.abs(here.slopes[:, space.constraints] / gaps).max(axis=1) * sizes
    return sizes / np.maximum(_STEPS_PER_BAND * crowding, 1.0)


def _lean(space: Subspace, here: Iterate, sizes: Floats, reach: Floats) -> Floats:
    """Return the shortest move that puts each inequality at least `reach` from its limits."""
    assert space.limits is not None
    limits, values = space.limits, here.outputs[space.constraints]
    reach = reach + 3 * here.errors(space.constraints)
    rows = ~limits.equality & np.isfinite(values)
    moves = (here.slopes[:, space.constraints] * sizes[:, None]).T[rows]
    least, most = (limits.lower - values + reach)[rows], (limits.upper - values - reach)[rows]
    down, up = (space.lower - here.point) / sizes, (space.upper - here.point) / sizes
    lean = least_change(moves, least, most, down, up)
    return np.zeros(len(sizes)) if lean is None else lean * sizes
