"""When one of `auto`'s populations has converged or stagnated."""

from skde.engine import Box, Population, Run, Stop
from skde.engine.stopping import Monitor, Precision

PRECISION = Precision(1e-12, 1e-6)
_SETTLED = 1e-11  # the values' range as a share of the best, at which the points need not gather


def judge(monitor: Monitor, run: Run, box: Box, members: Population) -> Stop | None:
    verdict = monitor.judge(members, box, PRECISION, 10 + 7 * box.dimension, run.roughness)
    best = float(members.values[0])
    settled = min(PRECISION.value * (monitor.level - best), _SETTLED * abs(best))
    return Stop.CONVERGED if verdict is None and monitor.spread <= settled else verdict
