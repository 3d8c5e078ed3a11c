"""Size a tube by running an external program, and reading the few digits that it prints.

One run gives the mass and both loads, so the constraints are "returned". The program here is a
short script; put your command and the pattern of its output in its place.
"""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import skde

# A steel column, 2.5 m long, under 25 kN. Its arguments are the diameter and the wall, in mm.
PROGRAM = """
import sys
from math import pi
diameter, wall = map(float, sys.argv[1:])
area, inertia = pi * diameter * wall, pi * diameter * wall * (diameter**2 + wall**2) / 8
print(f"mass = {7.85e-6 * 2500 * area:.5g} kg")
print(f"stress = {25e3 / area:.5g} MPa")
print(f"buckling = {pi**2 * 210e3 * inertia / 2500**2 / 1e3:.5g} kN")
"""
MOST_STRESS, LEAST_BUCKLING = 120, 50


def simulate(x):
    command = [sys.executable, "-S", "-c", PROGRAM, *map(str, x)]  # str keeps every digit
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    found = {name: float(number) for name, number in re.findall(r"(\w+) = (\S+)", printed)}
    loads = found["stress"] / MOST_STRESS, LEAST_BUCKLING / found["buckling"]
    return found["mass"], [load - 1 for load in loads]


with ThreadPoolExecutor(2) as threads:  # they only wait for the program
    result = skde.differential_evolution(
        simulate,
        bounds=[(20, 140), (1.5, 8)],
        constraints="returned",
        maxfev=150,
        workers=threads,
        batch_size=2,
        timeout=60,
        on_error="worst",
        rng=0,
    )

print(f"diameter {result.x[0]:.1f} mm, wall {result.x[1]:.2f} mm: {result.fun} kg")
print(f"{result.nfev} runs of the program, of which {result.nfailed} failed")
assert result.maxcv == 0
