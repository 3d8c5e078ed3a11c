"""Trade a two-bar truss's volume against its stress, and draw the front.

It needs the plot extra.
"""

import numpy as np
from matplotlib.figure import Figure

import skde
from skde.benchmark import plot_front

LOAD, MOST_STRESS = 100, 1e5  # kN and kPa


def truss(x):
    """The load hangs 4 m from one support and 1 m from the other, and `depth` below them."""
    areas, depth = x[:2], x[2]
    lengths = np.hypot([4, 1], depth)
    stress = (LOAD * np.array([0.2, 0.8]) * lengths / (depth * areas)).max()
    return (areas @ lengths, stress), [stress / MOST_STRESS - 1]


bounds = [(1e-5, 0.01), (1e-5, 0.01), (1, 3)]
front = skde.pareto_front(truss, bounds, constraints="returned", front_size=40, maxfev=3000, rng=0)

for x, (volume, stress) in zip(front.x[::8], front.fun[::8]):
    print(f"{volume:.4f} m3 at {stress:6.0f} kPa: areas {x[0]:.5f}, {x[1]:.5f}, depth {x[2]:.2f}")

figure = Figure(figsize=(6, 4), layout="constrained")
plot_front(front, ax=figure.subplots(), names=["Volume, m³", "Stress, kPa"])
figure.savefig("truss-front.png")
