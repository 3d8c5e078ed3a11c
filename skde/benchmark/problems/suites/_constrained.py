"""The constrained set: CEC 2006 g01 to g13 and three engineering designs.

The best known values let an equality be off by 1e-4, which is each problem's `eq_tol`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import NonlinearConstraint

from skde.benchmark.problems._problem import RELATIVE_THRESHOLD, Function, Problem

from . import _cec2006 as cec
from . import _designs as designs


def _problem(
    objective: Function,
    bounds: Sequence[tuple[float, float]],
    optimum: float,
    solution: Sequence[float],
    below: Function | None = None,
    equal: Function | None = None,
    integers: Sequence[int] = (),
) -> Problem:
    sides = [(below, -np.inf), (equal, 0.0)]
    return Problem(
        objective.__name__,
        objective,
        bounds,
        vectorized=True,
        optimum=optimum,
        solution=np.array(solution, dtype=float),
        threshold=RELATIVE_THRESHOLD * abs(optimum),
        constraints=tuple(NonlinearConstraint(fun, low, 0.0) for fun, low in sides if fun),
        integrality=tuple(j in integers for j in range(len(bounds))) if integers else None,
    )


# fmt: off
_PROBLEMS = (
    _problem(cec.g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15.0,
             [1] * 9 + [3, 3, 3, 1], cec.g01_g),
    _problem(cec.g02, [(0, 10)] * 20, -0.80361910412559,
             [3.16246061572185, 3.12833142812967, 3.09479212988791, 3.06145059523469,
              3.02792915885555, 2.99382606701730, 2.95866871765285, 2.92184227312450,
              0.49482511456933, 0.48835711005490, 0.48231642711865, 0.47664475092742,
              0.47129550835493, 0.46623099264167, 0.46142004984199, 0.45683664767217,
              0.45245876903267, 0.44826762241853, 0.44424700958760, 0.44038285956317], cec.g02_g),
    _problem(cec.g03, [(0, 1)] * 10, -1.00050010001, [0.10001**0.5] * 10, equal=cec.g03_h),
    _problem(cec.g04, [(78, 102), (33, 45)] + [(27, 45)] * 3, -30665.5386717834,
             [78, 33, 29.9952560256816, 45, 36.7758129057882], cec.g04_g),
    _problem(cec.g05, [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2, 5126.4967140071,
             [679.945148297028709, 1026.06697600004691, 0.118876369094410433,
              -0.39623348521517826], cec.g05_g, cec.g05_h),
    _problem(cec.g06, [(13, 100), (0, 100)], -6961.81387558015,
             [14.095, 0.8429607892154796], cec.g06_g),
    _problem(cec.g07, [(-10, 10)] * 10, 24.3062090681,
             [2.17199634142692, 2.3636830416034, 8.77392573913157, 5.09598443745173,
              0.990654756560493, 1.43057392853463, 1.32164415364306, 9.82872576524495,
              8.2800915887356, 8.3759266477347], cec.g07_g),
    _problem(cec.g08, [(0, 10)] * 2, -0.0958250414180359,
             [1.22797135260752599, 4.24537336612274885], cec.g08_g),
    _problem(cec.g09, [(-10, 10)] * 7, 680.630057374402,
             [2.33049935147405174, 1.95137236847114592, -0.477541399510615805,
              4.36572624923625874, -0.624486959100388983, 1.03813099410962173,
              1.5942266780671519], cec.g09_g),
    _problem(cec.g10, [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5, 7049.24802052867,
             [579.306685017979589, 1359.97067807935605, 5109.97065743133317, 182.01769963061534,
              295.601173702746792, 217.982300369384632, 286.41652592786852,
              395.601173702746735], cec.g10_g),
    _problem(cec.g11, [(-1, 1)] * 2, 0.7499,
             [-0.707036070037170616, 0.500000004333606807], equal=cec.g11_h),
    _problem(cec.g12, [(0, 10)] * 3, -1.0, [5, 5, 5], cec.g12_g),
    _problem(cec.g13, [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3, 0.053941514041898,
             [-1.71714224003, 1.59572124049468, 1.8272502406271, -0.763659881912867,
              -0.76365986736498], equal=cec.g13_h),
    _problem(designs.pressure_vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714335048436,
             [13, 7, 42.0984455958549, 176.6365958424395],
             designs.pressure_vessel_limits, integers=[0, 1]),
    _problem(designs.welded_beam, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852308597,
             [0.20572963978608, 3.47048866562800, 9.03662391035763, 0.20572963978608],
             designs.welded_beam_limits),
    _problem(designs.speed_reducer,
             [(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
             2994.47106614682,
             [3.5, 0.7, 17, 7.3, 7.71531991147825, 3.35021466609645, 5.28665446498022],
             designs.speed_reducer_limits, integers=[2]),
)
# fmt: on

CONSTRAINED = {problem.name: problem for problem in _PROBLEMS}
INEQUALITIES = [
    problem.name for problem in _PROBLEMS if all(each.lb < each.ub for each in problem.constraints)
]
