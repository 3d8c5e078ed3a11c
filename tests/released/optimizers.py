"""The optimizers that each release saved and pickled. Never adapt them."""

import numpy as np
from released import calls
from support.solver import bowl

TIME = np.linspace(0, 2, 8)


def _plain(points):
    return [[calls.valley(x) for x in points]]


def _named(points):
    return [[(p["rate"] - 1) ** 2 + (p["kind"] != "b") + p["share"] for p in points]]


# The first release to have it, the arguments beside BOUNDS and rng=7, and what is told.
OPTIMIZERS = {
    "unused": (1, {}, _plain),
    "start": (1, {}, _plain),
    "auto": (1, {}, _plain),
    "integers": (1, {"integrality": [True] * 3}, _plain),
    "limited": (1, {}, lambda points: [bowl(points.T), (points**2).sum(axis=1) - 1]),
    "jade": (1, {"strategy": "jade", "population_size": 12}, _plain),
    "ede": (1, {"strategy": calls.SETTINGS["ede"], "population_size": 12}, _plain),
    "own": (1, {"strategy": calls.Wander(), "population_size": 12}, _plain),
    "fit": (2, {"residuals": True}, lambda points: [np.sin(points @ [TIME, TIME**2, TIME**0])]),
    "front": (2, {"objectives": 2}, lambda points: [np.c_[bowl(points.T), bowl(-points.T)]]),
    "noisy": (2, {"noisy": True}, _plain),
    "screened": (2, {"batch_size": 4, "maxfev": 60}, _plain),
    "named": (3, {"record": True}, _named),
}


def names(release):
    return [name for name, (first, *_) in OPTIMIZERS.items() if first <= release]
