"""Local search over integers under constraints.

Where constraints are active, the next integer is infeasible or worse until the continuous variables
have followed it. Evolution seldom makes both moves at once, so each neighbour gets a descent.
"""

from skde.engine import Box
from skde.numerics import Floats

from ._landscape import Landscape
from ._polish import descend


def try_neighbours(landscape: Landscape, allowance: int) -> bool:
    """Move one integer of the best point by one, for as long as that gains; tell if it did.

    No further descent begins once they have taken `allowance` points.
    """
    box, tally = landscape.box, landscape.tally
    last_start = tally.npoints + allowance
    variables = (box.integrality & box.free).nonzero()[0].tolist()
    moves = [(variable, step) for variable in variables for step in (-1, 1)]
    turn, untried, gained = 0, len(moves), False
    while untried and len(tally.best) and tally.npoints < last_start and not landscape.finished:
        before = tally.best
        start = _neighbour(box, before.points, *moves[turn])
        if start is not None:
            descend(landscape, start, 1)
        if tally.best.scores[0] < before.scores[0]:
            untried, gained = len(moves), True
        else:
            turn, untried = (turn + 1) % len(moves), untried - 1
    return gained


def _neighbour(box: Box, point: Floats, variable: int, step: int) -> Floats | None:
    x = box.decode(point)[0]
    x[variable] += step
    lowest, highest = box.bounds[variable]
    return box.encode(x) if lowest <= x[variable] <= highest else None
