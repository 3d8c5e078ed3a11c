"""Design the cheapest pressure vessel that holds a given volume.

The material is one of three, and the plates for the shell and the heads come from a catalogue. The
volume is a nonlinear equality, and the stresses in the walls are inequalities. The strengths and
prices are made up for the example.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint

from skde import Choice, differential_evolution

PRESSURE = 2.0  # MPa
VOLUME = 20.0  # cubic metres
PLATES = [4, 5, 6, 8, 10, 12, 15, 20, 25, 30]  # mm


class Material(NamedTuple):
    name: str
    strength: float  # the allowed stress, in MPa
    price: float  # of a cubic metre
    welding: float  # the price of a metre of seam, for each mm of plate


MATERIALS = [
    Material("carbon steel", 138, 9_000, 6),
    Material("aluminium", 75, 11_000, 9),
    Material("alloy steel", 230, 13_000, 11),
]


def cost(x):
    material, radius, length = x["material"], x["radius"], x["length"]
    shell, heads = 2 * np.pi * radius * length, 4 * np.pi * radius**2
    metal = (shell * x["shell"] + 2 * heads * x["heads"]) / 1000  # pressed heads cost double
    seams = (length + 4 * np.pi * radius) * x["shell"]
    return material.price * metal + material.welding * seams


def volume(x):
    return np.pi * x["radius"] ** 2 * (x["length"] + 4 / 3 * x["radius"])


def stresses(x):
    """Return the stress in the shell and in the heads, as shares of what is allowed."""
    tension = PRESSURE * 1000 * x["radius"] / x["material"].strength
    return tension / x["shell"], tension / (2 * x["heads"])


result = differential_evolution(
    cost,
    {
        "material": Choice(MATERIALS),
        "shell": Choice(PLATES, ordered=True),
        "heads": Choice(PLATES, ordered=True),
        "radius": (0.3, 2),
        "length": (0, 8),
    },
    constraints=[NonlinearConstraint(stresses, 0, 1), NonlinearConstraint(volume, VOLUME, VOLUME)],
    maxfev=3000,
    rng=0,
)

x = result.x
print(f"{x['material'].name}, shell {x['shell']} mm, heads {x['heads']} mm")
print(f"radius {x['radius']:.3f} m, length {x['length']:.3f} m, volume {volume(x):.2f} m^3")
print(f"cost {result.fun:.0f}, violation {result.maxcv}")
