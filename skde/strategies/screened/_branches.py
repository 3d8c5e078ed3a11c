"""Shares the trials among the branches of a conditional space, such as families of models.

A branch is a set of active variables. Its first results say little of what it can do when tuned, so
each gets trials by what it may still reach, by its number of variables and by its recent progress.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from skde.engine import Run
from skde.numerics import Floats, Indices, Mask

from ._pool import Pool, by_branch, to_points

_LEADER_EVERY = 3  # trials at least, however many branches there are
_SCOUTS = 32  # random points, which show branches that have no result yet
_REACH = 1.0  # a branch may yet gain this many times the spread of its best results
_PROGRESS = 0.05  # of the gap to the best rival: a smaller gain is a stall
_STALL_COST = 2.0  # a trial since the last progress counts as this many more


@dataclass(frozen=True)
class Branch:
    """Where the next trial goes.

    Attributes
    ----------
    active : ndarray of bool or None
        The variables that it must have, or None if it may have any.
    related : ndarray
        The rows of the pool that share enough variables with it to say something about it.
    example : ndarray or None
        Search coordinates of a point in it, if it has too few results for a model.
    """

    active: Mask | None
    related: Indices
    example: Floats | None = None


def choose_branch(run: Run, pool: Pool, out: Floats) -> Branch:
    """Return the branch whose turn it is. `out` holds the positions under evaluation."""
    box, everything = run.box, np.arange(len(pool.results))
    scouts = box.snap(to_points(box, run.rng.random((_SCOUTS, box.dimension))))
    scouted, had = box.active(scouts), ~np.isnan(pool.results.points)
    if scouted.all() and had.all():
        return Branch(None, everything)

    rows, ranked = pool.ranked(run, everything)
    losses = np.empty(len(rows))
    losses[rows] = _bounded(np.where(ranked.violations == 0, ranked.values, np.inf))
    tried = {key: np.sort(rows[places]) for key, places in by_branch(ranked.points).items()}
    examples = {active.tobytes(): point for active, point in zip(scouted, scouts)}
    # Held variables rule some branches out.
    open_branches = {
        key: members for key, members in tried.items() if key in examples or box.levels.min() > 1
    }
    branches = open_branches | {key: rows[:0] for key in examples if key not in tried}
    leader = next(iter(branches))
    if (pool.count + len(out)) % _LEADER_EVERY:
        key = _most_deserving(run, branches, losses, by_branch(out))
    else:
        key = leader

    active = np.frombuffer(key, bool)
    related = np.flatnonzero(2 * (had & active).sum(axis=1) > active.sum() + 1)
    related = np.union1d(related, branches[key])
    if key == leader and len(related) == len(everything):
        return Branch(None, everything)
    if key not in tried:
        return Branch(active, related, examples[key])
    return Branch(active, related)


def _most_deserving(
    run: Run, branches: dict[bytes, Indices], losses: Floats, out: dict[bytes, list[int]]
) -> bytes:
    """Give the branch of rank k a share of 1 / k, as successive rejects does for its arms."""
    masks = [np.frombuffer(key, bool) for key in branches]
    sizes = [1 + int((mask & ~masks[0]).sum()) for mask in masks]
    sizes[0] = max(2, int(masks[0].sum()))
    bests = np.array([losses[rows].min(initial=2.0) for rows in branches.values()])
    reaches, spent = [], []
    for number, (key, rows) in enumerate(branches.items()):
        own = losses[rows]
        gap = abs(bests[number] - np.delete(bests, number).min(initial=2.0))
        stalled = np.count_nonzero(np.minimum.accumulate(own) <= bests[number] + _PROGRESS * gap)
        spent.append(len(own) + len(out.get(key, ())) + _STALL_COST * max(stalled - 1, 0))
        spread = np.sort(own)[: sizes[number] + 1][-1] - bests[number] if len(own) else 0.0
        reaches.append(bests[number] - _REACH * float(spread))
    ranks = 1 + np.argsort(np.argsort(reaches, kind="stable"))
    return list(branches)[int(np.argmin(ranks * (1 + np.array(spent)) / sizes))]


def _bounded(losses: Floats) -> Floats:
    """Map the finite losses onto [0, 1], and put the others at its ends."""
    finite = losses[np.isfinite(losses)] / 2  # halved against overflow
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    return np.clip((losses / 2 - low) / (high - low or 1.0), 0, 1)
