"""Sets of objective vectors, one in each row and all minimized. Their units never matter."""

import moocore
import numpy as np
from scipy.spatial import KDTree

from skde.numerics import Floats, Indices

_REFERENCE = 1.1  # of the hypervolume, where a front spans 0 to 1
MOST_EXACT = 3  # objectives; with more, hypervolumes take too long
_REFINED_LAYERS = 2  # deeper ones decide little, and each costs time
_SHEAR = 0.2
# Values beyond a gap of so many times the range below it are penalties, or as useless as those.
FAR_GAP = 4
_FEWEST_BELOW = 3
_MOST_PAIRS = 1 << 16  # compared at once
_MOST_COMPARED, _NEIGHBOURS = 1000, 12  # points that meet all others; beyond, only so many
_DIRECTIONS = 4096  # of an estimated hypervolume


@np.errstate(all="ignore")
def extent(values: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest value of each objective, leaving out those far beyond.

    A point with a penalty in one objective may lead in another. It then belongs to the front, but
    must not set its scale.
    """
    ordered = np.sort(values.T, axis=1)
    upper = ordered[:, min(max(len(values) // 2, _FEWEST_BELOW), len(values)) - 1 :]
    below = upper[:, :-1] - ordered[:, :1]
    far = (np.diff(upper) > FAR_GAP * below) & (below > 0)
    return ordered[:, 0], np.minimum(upper[:, -1], upper[:, :-1].min(1, where=far, initial=np.inf))


@np.errstate(all="ignore")
def scaled(values: Floats, front: Floats | None = None) -> Floats:
    """Map the `extent` of each objective, in `front` or else in `values`, to a range of 0 to 1.

    Where the extent is one number, that becomes 0, and all above it is far off.
    """
    low, high = extent((values if front is None else front) / 2)  # halves cannot overflow
    return np.clip((values / 2 - low) / np.maximum(high - low, 5e-324), -1e9, 1e9)


def contributions(unit: Floats) -> Floats:
    """Return the hypervolume that only one point covers, for each point of a `scaled` front.

    With more than three objectives it is the least distance by which the point leads another,
    counting only the objectives in which it does: the shift-based density of Li, Yang and Liu
    (2014).
    """
    count, width = unit.shape
    if width <= MOST_EXACT:
        return np.asarray(moocore.hv_contributions(unit, ref=np.full(width, _REFERENCE)))
    if count > _MOST_COMPARED:  # the point that leads by least is nearly always a near one
        near = KDTree(unit).query(unit, _NEIGHBOURS, eps=2)[1][:, 1:]
        return np.linalg.norm(np.maximum(unit[near] - unit[:, None], 0), axis=2).min(axis=1)
    columns, least = np.ascontiguousarray(unit.T, np.float32), np.empty(count)
    step = max(1, _MOST_PAIRS // count)
    for first in range(0, count, step):
        own = columns[:, first : first + step, None]
        leads = np.zeros((own.shape[1], count), np.float32)
        for column, value in zip(columns, own):
            lead = np.maximum(column, value)
            lead -= value
            leads += np.square(lead, out=lead)
        np.fill_diagonal(leads[:, first:], width)
        least[first : first + step] = leads.min(axis=1)
    return np.sqrt(least)


def layered_ranks(values: Floats) -> Floats:
    """Rank vectors by non-dominated sorting, and in the first two layers by `contributions`.

    Ranks run from 0.5 to 1 for the vectors that none dominates, 1.5 to 2 for the next, and so on.
    """
    layers = moocore.pareto_rank(values)
    ranks = layers + 0.5
    for layer in np.flatnonzero(np.bincount(layers)[:_REFINED_LAYERS] > 2):
        rows = np.flatnonzero(layers == layer)
        worth = contributions(scaled(values[rows]))
        # Rounded, so that a change of units cannot decide a tie.
        ranks[rows] += 0.5 - 0.5 * (worth / (worth.max() or 1.0)).round(9)
    return ranks


def thin(values: Floats, size: int) -> Indices:
    """Return up to `size` well-spread rows of a front, with the best for each objective."""
    rows, width = np.arange(len(values)), values.shape[1]
    if len(rows) <= size:
        return rows
    unit = np.minimum(scaled(values), _REFERENCE)
    if width <= MOST_EXACT:  # hypervolume leaves wide gaps where a front is flat, so tilt it
        unit = scaled(unit - _SHEAR / width * unit.sum(axis=1, keepdims=True))
    while (excess := len(rows) - size) > 0:
        left = unit[rows]
        worth = contributions(left)
        if size >= width:
            worth[values[rows].argmin(axis=0)] = np.inf
        order = worth.argsort(kind="stable")
        places, weak = order.argsort(), order[: max(1, min(excess, len(rows) // 3))]
        # Many go at once, but no two neighbours: each may be all that made the other dispensable.
        near = KDTree(left).query(left[weak], min(len(rows), 2 * min(width, 3) - 1))[1]
        rows = np.delete(rows, weak[places[weak] <= places[near].min(axis=1)])
    return rows


def volume_gain(earlier: Floats, later: Floats) -> float:
    """Return the share of a front's hypervolume that an earlier front did not have.

    The later one sets the scale. With more than three objectives it is an estimate.
    """
    return 1 - _volume(scaled(earlier, later)) / _volume(scaled(later))


def _volume(unit: Floats) -> float:
    reference = np.full(unit.shape[1], _REFERENCE)
    inside = unit[(unit < reference).all(axis=1)]
    if not len(inside):
        return 0.0
    if unit.shape[1] <= MOST_EXACT:
        return float(moocore.hypervolume(inside, ref=reference))
    return float(moocore.hv_approx(inside, ref=reference, nsamples=_DIRECTIONS))


def last_gain(values: Floats) -> int | None:
    """Return the last row that joined the front: no earlier one was as good in every objective.

    Rows with NaN or inf never count. There may be a single objective.
    """
    rows = np.flatnonzero((values < np.inf).all(axis=1))
    if not len(rows):
        return None
    if values.shape[1] == 1:
        return int(rows[values[rows].argmin()])
    return int(rows[moocore.is_nondominated(np.maximum(values[rows], -1e308))][-1])
