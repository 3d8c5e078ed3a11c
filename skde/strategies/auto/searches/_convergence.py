"""When one of `auto`'s populations has converged or stagnated."""

from skde.engine import Box, Population, Run, Stop
from skde.engine.stopping import Monitor, Precision

PRECISION = Precision(1e-12, 1e-6)


def judge(monitor: Monitor, run: Run, box: Box, members: Population) -> Stop | None:
    return monitor.judge(members, box, PRECISION, 10 + 7 * box.dimension, run.roughness)
