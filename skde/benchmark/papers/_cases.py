"""The functions of each paper, under the paper's labels, with their ranges and limits."""

import math
from dataclasses import dataclass, replace

from skde.benchmark.problems._problem import Array, Problem
from skde.benchmark.problems.suites import _cec2005
from skde.benchmark.problems.suites._classic import classic


@dataclass(frozen=True)
class Case:
    """One row of a paper's table. `shifted` is `problem` itself if that is shifted already."""

    name: str
    problem: Problem
    shifted: Problem
    evaluations: float = math.inf
    generations: int | None = None
    start_range: tuple[float, float] | None = None


def _case(
    number: int,
    name: str,
    dimension: int,
    half_width: float | None = None,
    *,
    threshold: float = 1e-8,
    matrix: Array | None = None,
    evaluations: float = math.inf,
    generations: int | None = None,
) -> Case:
    plain, shifted = (
        classic(name, dimension, shifted=shift, matrix=matrix, half_width=half_width)
        for shift in (False, True)
    )
    # Away from zero floats are too coarse for thresholds such as 1e-50.
    return Case(
        plain.name,
        replace(plain, name=f"f{number}", threshold=threshold),
        replace(shifted, name=f"f{number} shifted", threshold=max(threshold, 1e-8)),
        evaluations,
        generations,
    )


_NMSIDE = (
    ("sphere", 100, 1e-50),
    ("schwefel_2_22", 10, 1e-30),
    ("schwefel_1_2", 100, 1e-10),
    ("schwefel_2_21", 100, 1e-5),
    ("step", 100, 1),
    ("weighted_sphere", 5.12, 1e-60),
    ("rosenbrock", 2, 1e-8),
    ("quartic", 1.28, 1e-100),
    ("penalized_1", 10, 1e-30),
    ("penalized_2", 5, 1e-30),
    ("elliptic", 100, 1e-50),
)


def nmside(dimension: int) -> list[Case]:
    return [
        _case(
            number,
            name,
            dimension,
            half_width,
            threshold=threshold,
            generations=100 if name == "step" else 1500,
        )
        for number, (name, half_width, threshold) in enumerate(_NMSIDE, start=1)
    ]


# The paper gives no matrices; the third entry is the CEC 2005 function whose matrix stands in.
_MDE = (
    ("sphere", 100, None),
    ("elliptic", 100, None),
    ("schwefel_1_2", 10, None),
    ("rosenbrock", 30, None),
    ("ackley", 32, None),
    ("griewank", 600, None),
    ("weierstrass", 0.5, None),
    ("rastrigin", 5, None),
    ("noncontinuous_rastrigin", 5, None),
    ("elliptic", 100, 3),
    ("ackley", 32, 8),
    ("griewank", 600, 7),
    ("weierstrass", 0.5, 11),
    ("rastrigin", 5, 10),
    ("noncontinuous_rastrigin", 5, 10),
)
_MDE_SHIFTED = {5: "f16", 6: "f17", 7: "f18"}


def mde(dimension: int) -> list[Case]:
    cases, moved = [], []
    for number, (name, half_width, source) in enumerate(_MDE, start=1):
        matrix = None if source is None else _cec2005.rotation(source, dimension)
        case = _case(number, name, dimension, half_width, matrix=matrix, evaluations=300_000)
        if number in _MDE_SHIFTED:
            case = replace(case, shifted=replace(case.shifted, name=_MDE_SHIFTED[number]))
            moved.append(replace(case, name=f"shifted_{name}", problem=case.shifted))
        cases.append(case)
    return cases + moved


_DN_DADE = (
    *("sphere", "schwefel_1_2", "rotated_elliptic", "noisy_schwefel_1_2", "schwefel_2_6"),
    *("rosenbrock", "rotated_griewank", "rotated_ackley", "rastrigin", "rotated_rastrigin"),
    *("rotated_weierstrass", "schwefel_2_13", "griewank_of_rosenbrock", "rotated_schaffer_f6"),
)


def dn_dade(dimension: int) -> list[Case]:
    """The official data has no rotations for 100 variables, so those rows are left out there."""
    cases = []
    for number, name in zip(_cec2005.NUMBERS, _DN_DADE):
        if dimension != 100 or number not in _cec2005.ROTATED:
            problem = replace(_cec2005.cec2005(number, dimension), name=f"F{number}")
            start = (0, 600) if number == 7 else None
            cases.append(Case(name, problem, problem, 10_000 * dimension, start_range=start))
    return cases


_MPDLSDE = {"step": 100, "schwefel_2_21": 30, "rosenbrock": 30, "ackley": 32, "griewank": 600}


def mpdlsde(dimension: int) -> list[Case]:
    return [
        _case(number, name, dimension, half_width, generations=500)
        for number, (name, half_width) in enumerate(_MPDLSDE.items(), start=1)
    ]


# The paper's list could not be read. These are the 13 of Yao et al., which fit its text.
_EDE = (
    *("sphere", "schwefel_2_22", "schwefel_1_2", "schwefel_2_21", "rosenbrock", "step"),
    *("noisy_quartic", "schwefel_2_26", "rastrigin", "ackley", "griewank"),
    *("penalized_1", "penalized_2"),
)


def ede(dimension: int) -> list[Case]:
    return [
        _case(number, name, dimension, evaluations=5000 * dimension)
        for number, name in enumerate(_EDE, start=1)
    ]
