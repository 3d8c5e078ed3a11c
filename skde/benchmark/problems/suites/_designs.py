"""Three engineering designs. Each function takes one point or a column per point.

The ``_limits`` functions must be at most 0.
"""

import numpy as np

from skde.benchmark.problems._problem import Array

PLATE = 0.0625  # inches; the vessel's two thicknesses are whole multiples of it


def pressure_vessel(x: Array) -> Array:
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + shell**2 * (3.1661 * length + 19.84 * radius)


def pressure_vessel_limits(x: Array) -> Array:
    shell, head, radius, length = PLATE * x[0], PLATE * x[1], x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return np.array(
        [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240]
    )


def welded_beam(x: Array) -> Array:
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def welded_beam_limits(x: Array) -> Array:
    weld, length, height, width = x
    load, span, young, rigidity = 6000, 14, 30e6, 12e6
    half_depth = (weld + height) / 2
    radius = np.hypot(length / 2, half_depth)
    inertia = 2 * np.sqrt(2) * weld * length * (length**2 / 12 + half_depth**2)
    direct = load / (np.sqrt(2) * weld * length)
    torsion = load * (span + length / 2) * radius / inertia
    shear = np.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    slenderness = 1 - height / (2 * span) * np.sqrt(young / (4 * rigidity))
    buckling = 4.013 * young * height * width**3 / (6 * span**2) * slenderness
    return np.array(
        [
            shear - 13600,
            6 * load * span / (width * height**2) - 30000,
            weld - width,
            0.10471 * weld**2 + 0.04811 * height * width * (14 + length) - 5,
            0.125 - weld,
            4 * load * span**3 / (young * height**3 * width) - 0.25,
            load - buckling,
        ]
    )


def speed_reducer(x: Array) -> Array:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    hubs = 7.4777 * (shaft1**3 + shaft2**3) - 1.508 * face * (shaft1**2 + shaft2**2)
    return gears + hubs + 0.7854 * (length1 * shaft1**2 + length2 * shaft2**2)


def speed_reducer_limits(x: Array) -> Array:
    face, module, teeth, length1, length2, shaft1, shaft2 = x
    pitch = module * teeth
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * length1**3 / (pitch * shaft1**4),
        1.93 * length2**3 / (pitch * shaft2**4),
        np.sqrt((745 * length1 / pitch) ** 2 + 16.9e6) / (110 * shaft1**3),
        np.sqrt((745 * length2 / pitch) ** 2 + 157.5e6) / (85 * shaft2**3),
        pitch / 40,
        5 * module / face,
        face / (12 * module),
        (1.5 * shaft1 + 1.9) / length1,
        (1.1 * shaft2 + 1.9) / length2,
    ]
    return np.array(ratios) - 1
