"""The calls behind the second release's samples. They are a user's programs: never adapt them."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from released import calls
from scipy.optimize import NonlinearConstraint
from scipy.stats import uniform
from support.longruns import is_rechecking
from support.solver import bowl, box, rastrigin

import skde

SAMPLES = Path(__file__).parents[1] / "samples"
NEW_SAMPLES = SAMPLES / "released-2"
TIME = np.linspace(0, 2, 15)
_NOISE = np.random.default_rng(0)
_SPHERE = NonlinearConstraint(calls.squared_length, 2, 2)
minimize = skde.differential_evolution

# The function to call, the objective and the arguments of each checkpoint.
RUNS = {
    "rugged": (minimize, rastrigin, {}),
    "returned": (minimize, lambda x: (bowl(x), [x @ x - 1]), {"constraints": "returned"}),
    "fit": (minimize, lambda x: x[0] * np.sin(x[1] * TIME) + x[2] - TIME**2, {"residuals": True}),
    "noisy": (minimize, bowl, {"noisy": True}),
    "wide": (minimize, rastrigin, {"batch_size": 16}),
    "screened": (minimize, bowl, {"strategy": "screened", "batch_size": 8}),
    "front": (skde.pareto_front, lambda x: (bowl(x), bowl(-x)), {}),
    "async": (minimize, rastrigin, {"updating": "async"}),
    "async-jade": (minimize, rastrigin, {"updating": "async", "strategy": "jade"}),
    "noise-found": (minimize, lambda x: bowl(x) + _NOISE.normal(scale=0.1), {}),
    "equality": (minimize, rastrigin, {"constraints": _SPHERE}),
    "integers": (minimize, rastrigin, {"integrality": [True, True, False]}),
    "polish": (minimize, calls.valley, {"strategy": "jade", "population_size": 14, "maxiter": 9}),
}
CALLS_STORED = 150


def run(name, path, most_calls):
    """Make the call behind a checkpoint for at most so many calls. Return its result and points."""
    (solve, function, options), points = RUNS[name], []

    def objective(x):
        if is_rechecking():
            return function(x)
        if len(points) >= most_calls:
            raise KeyboardInterrupt
        points.append(x)
        return function(x)

    with ThreadPoolExecutor(4) as pool:
        if "updating" in options:
            options = options | {"workers": pool}
        try:
            result = solve(objective, box(3), maxfev=1000, rng=7, checkpoint=path, **options)
        except KeyboardInterrupt as error:
            result = error.skde_result
    return result, points


class Noted(calls.Level):
    """Notes the height and the number of rows of each fit."""

    def fit(self, X, y):
        FITS.append((self.height, len(X)))
        return super().fit(X, y)


FITS = []
TABLE = np.arange(72.0)[:, None], np.full(72, 3.0)


def search(name, **options):
    common = {"cv": 2, "scoring": calls.closeness, "random_state": 7} | options
    if name == "halving":
        return skde.HalvingDESearchCV(Noted(), {"height": uniform(0, 9)}, n_candidates=18, **common)
    return skde.DESearchCV(Noted(), {"height": uniform(0, 9)}, n_iter=14, **common)
