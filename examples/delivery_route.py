"""Plan a van's round trip to forty customers, five of whom must be served before ten o'clock.

The order of the stops is a `Permutation`, and the deadlines are constraints that the objective
returns. The customers are placed at random.
"""

import numpy as np
from matplotlib.figure import Figure

import skde

START, DEADLINE = 8.0, 10.0  # o'clock
SPEED, UNLOADING = 40, 0.08  # km/h, and hours at each stop

places = np.random.default_rng(3).uniform(-10, 10, (41, 2))  # km; the depot is number 0
distances = np.linalg.norm(places[:, None] - places, axis=2)
urgent = [1, 2, 3, 4, 5]


def trip(route):
    """Return the length, and how late the van is at each urgent stop."""
    legs = distances[[0, *route], [*route, 0]]
    arrivals = np.empty(len(places))
    arrivals[[*route, 0]] = START + np.cumsum(legs / SPEED + UNLOADING) - UNLOADING
    return legs.sum(), arrivals[urgent] - DEADLINE


customers = skde.Permutation(range(1, len(places)))
result = skde.differential_evolution(trip, customers, constraints="returned", maxfev=30_000, rng=0)

length, lateness = trip(result.x)
print("route:", *result.x)
print(f"{length:.1f} km, and {-60 * lateness.max():.0f} minutes to spare at the last urgent stop")

figure = Figure(figsize=(5.5, 5.5), layout="constrained")
ax = figure.subplots(subplot_kw={"aspect": "equal", "xlabel": "km", "ylabel": "km"})
stops = places[[0, *result.x, 0]]
arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.004, "headwidth": 5}
ax.quiver(*stops[:-1].T, *np.diff(stops, axis=0).T, color="grey", **arrows)
ax.plot(*places[1:].T, "o", markersize=4, label="Customer")
ax.plot(*places[urgent].T, "o", markersize=9, color="tab:red", label="Before ten")
ax.plot(*places[0], "ks", markersize=9, label="Depot")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("delivery-route.png")
