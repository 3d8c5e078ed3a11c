"""The functions of problems g01 to g13 in Liang et al., CEC 2006.

Each takes one point or a column per point. ``_g`` functions must be at most 0, ``_h`` equal to 0.
"""

import numpy as np

from skde.benchmark.problems._problem import Array


def g01(x: Array) -> Array:
    return 5 * (x[:4] - x[:4] ** 2).sum(axis=0) - x[4:].sum(axis=0)


def g01_g(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    return np.array(
        [
            2 * x1 + 2 * x2 + x10 + x11 - 10,
            2 * x1 + 2 * x3 + x10 + x12 - 10,
            2 * x2 + 2 * x3 + x11 + x12 - 10,
            -8 * x1 + x10,
            -8 * x2 + x11,
            -8 * x3 + x12,
            -2 * x4 - x5 + x10,
            -2 * x6 - x7 + x11,
            -2 * x8 - x9 + x12,
        ]
    )


def g02(x: Array) -> Array:
    squares = np.cos(x) ** 2
    bumps = (squares**2).sum(axis=0) - 2 * squares.prod(axis=0)
    with np.errstate(divide="ignore"):
        return -np.abs(bumps) / np.sqrt(np.arange(1, len(x) + 1) @ x**2)


def g02_g(x: Array) -> Array:
    return np.array([0.75 - x.prod(axis=0), x.sum(axis=0) - 7.5 * len(x)])


def g03(x: Array) -> Array:
    return -(np.sqrt(len(x)) * x).prod(axis=0)


def g03_h(x: Array) -> Array:
    return np.array([(x**2).sum(axis=0) - 1])


def g04(x: Array) -> Array:
    x1, _, x3, _, x5 = x
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141


def g04_g(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return np.array([u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


def g05(x: Array) -> Array:
    x1, x2, _, _ = x
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3


def g05_g(x: Array) -> Array:
    return np.array([x[2] - x[3] - 0.55, x[3] - x[2] - 0.55])


def g05_h(x: Array) -> Array:
    x1, x2, x3, x4 = x
    return np.array(
        [
            1000 * (np.sin(-x3 - 0.25) + np.sin(-x4 - 0.25)) + 894.8 - x1,
            1000 * (np.sin(x3 - 0.25) + np.sin(x3 - x4 - 0.25)) + 894.8 - x2,
            1000 * (np.sin(x4 - 0.25) + np.sin(x4 - x3 - 0.25)) + 1294.8,
        ]
    )


def g06(x: Array) -> Array:
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3


def g06_g(x: Array) -> Array:
    x1, x2 = x
    return np.array([100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81])


def g07(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    head = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2
    middle = (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2
    return head + middle + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45


def g07_g(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return np.array(
        [
            4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
            10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
            -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
            3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
            5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
            x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
            0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
            -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
        ]
    )


def g08(x: Array) -> Array:
    x1, x2 = x
    with np.errstate(divide="ignore", invalid="ignore"):
        return -(np.sin(2 * np.pi * x1) ** 3) * np.sin(2 * np.pi * x2) / (x1**3 * (x1 + x2))


def g08_g(x: Array) -> Array:
    x1, x2 = x
    return np.array([x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2])


def g09(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    head = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return head + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


def g09_g(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return np.array(
        [
            2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
            7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
            23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]
    )


def g10(x: Array) -> Array:
    return x[:3].sum(axis=0)


def g10_g(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    return np.array(
        [
            0.0025 * (x4 + x6) - 1,
            0.0025 * (x5 + x7 - x4) - 1,
            0.01 * (x8 - x5) - 1,
            -x1 * x6 + 833.33252 * x4 + 100 * x1 - 83333.333,
            -x2 * x7 + 1250 * x5 + x2 * x4 - 1250 * x4,
            -x3 * x8 + 1250000 + x3 * x5 - 2500 * x5,
        ]
    )


def g11(x: Array) -> Array:
    return x[0] ** 2 + (x[1] - 1) ** 2


def g11_h(x: Array) -> Array:
    return np.array([x[1] - x[0] ** 2])


def g12(x: Array) -> Array:
    return ((x - 5) ** 2).sum(axis=0) / 100 - 1


def g12_g(x: Array) -> Array:
    # A point must lie in one of 729 balls around {1, ..., 9}^3, so only the nearest one matters.
    return np.array([((x - np.clip(np.round(x), 1, 9)) ** 2).sum(axis=0) - 0.0625])


def g13(x: Array) -> Array:
    return np.exp(x.prod(axis=0))


def g13_h(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return np.array([(x**2).sum(axis=0) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1])
