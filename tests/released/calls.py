"""The calls behind tests/samples/released. They are a user's programs: never adapt them."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from sklearn.base import BaseEstimator
from support.longruns import is_rechecking

from skde import strategies
from skde.benchmark import Solver
from skde.engine import Batch, Strategy, stored

SAMPLES = Path(__file__).parents[1] / "samples" / "released"
BOUNDS = [(-5, 5)] * 3
CENTRE = np.array([1.0, 2.0, -0.5])


def ripples(x):
    return float(np.sum((x - CENTRE) ** 2 + 3 * (1 - np.cos(2 * np.pi * (x - CENTRE)))))


def valley(x):
    return float(np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def misfit(x, centre, settings):
    return settings["scale"] * float(np.sum((x - centre) ** 2))


def squared_length(x):
    return x @ x


@stored
@dataclass
class Stride:
    length: float


@dataclass(frozen=True, kw_only=True)
class Wander(Strategy):
    """A user's strategy with a stored class of its own."""

    decay: float = 0.9

    def settle(self, run, evaluated):
        run.population, run.memory.stride = evaluated, Stride(1.0)

    def propose(self, run):
        run.memory.stride.length *= self.decay
        steps = run.memory.stride.length * run.rng.normal(size=run.population.points.shape)
        return Batch(np.clip(run.best.points + steps, run.box.lower, run.box.upper))


SETTINGS = {
    "auto": strategies.Auto(scan=False),
    "classic": strategies.Classic(scheme="rand1exp", mutation=0.6),
    "code": strategies.CoDE(mutations=(0.9, 0.9, 0.7)),
    "dn_dade": strategies.DnDADE(margin=1.5),
    "ede": strategies.EDE(elite=3),
    "epsde": strategies.EPSDE(reuse_chance=0.4),
    "jade": strategies.JADE(elite=0.2),
    "jde": strategies.JDE(mutation=(0.2, 0.9)),
    "lshade": strategies.LSHADE(slots=4),
    "mde": strategies.MDE(guide_chance=0.3),
    "mpdlsde": strategies.MPDLSDE(local_steps=10),
    "nmside": strategies.NMSIDE(stagnation=8),
    "sade": strategies.SaDE(learning_period=3),
}
NAMES = [name for name in SETTINGS if name not in ("auto", "classic")]

_BALL = NonlinearConstraint(squared_length, 0, 2)
_SPHERE = NonlinearConstraint(squared_length, 2, 2)
_PLANE = LinearConstraint([1, 1, 1], ub=2)
_DATA = (CENTRE, {"scale": 2, "label": "sample"})

# The objective and the arguments of each checkpoint, beside BOUNDS and rng=7.
RUNS = {
    "auto-start": (valley, {}),
    "auto-descent": (valley, {}),
    "auto-scan": (ripples, {}),
    "auto-evolve": (ripples, {"strategy": SETTINGS["auto"]}),
    "auto-restart": (valley, {"maxfev": 3000}),
    "auto-polish": (valley, {"maxiter": 3}),
    "auto-finished": (misfit, {"args": _DATA}),
    "auto-inequalities": (valley, {"constraints": [_BALL, _PLANE]}),
    "auto-equality": (valley, {"constraints": _SPHERE}),
    "auto-constrained-evolve": (ripples, {"constraints": [_BALL, _PLANE]}),
    "auto-integers": (ripples, {"integrality": [True] * 3}),
    "auto-data": (misfit, {"args": _DATA, "integrality": [True, False, False]}),
    "best1bin": (valley, {"strategy": "best1bin", "popsize": 4}),
    "best1bin-polish": (valley, {"strategy": "best1bin", "popsize": 4, "maxiter": 5}),
    "best1bin-equality": (valley, {"strategy": "best1bin", "popsize": 4, "constraints": _SPHERE}),
    "classic": (valley, {"strategy": SETTINGS["classic"], "population_size": 15}),
    "own": (valley, {"strategy": Wander(decay=0.95), "population_size": 15}),
    **{name: (valley, {"strategy": SETTINGS[name], "population_size": 15}) for name in NAMES},
}

# The arguments of each Optimizer, beside BOUNDS and rng=7. Its objective is `valley`.
OPTIMIZERS = {
    "auto-start": {},
    "auto": {},
    "auto-integers": {"integrality": [True] * 3},
    "ede": {"strategy": SETTINGS["ede"], "population_size": 12, "maxfev": 2000},
    "jade": {"strategy": "jade", "population_size": 12},
    "own": {"strategy": Wander(), "population_size": 12},
}

# The sampler's strategy and budget for each study, which has seed=7.
STUDIES = {
    "auto": ("auto", None),
    "best1bin": ("best1bin", 80),
    **{name: (name, 80) for name in ("nmside", "mde", "dn_dade", "mpdlsde", "ede", "lshade")},
    "jade-settings": (SETTINGS["jade"], 80),
    "ede-settings": (SETTINGS["ede"], None),
}

COMPARISON = {
    "problems": ["sphere"],
    "solvers": {
        "default": "auto",
        "scipy": "scipy",
        "named": "ede",
        "options": Solver("jade", population_size=12),
        **{f"{name} settings": settings for name, settings in SETTINGS.items()},
    },
    "dimension": 2,
    "budget": 200,
    "runs": 1,
}


class Recorded:
    """An objective that notes its points, and is interrupted as soon as `stop()` is true."""

    def __init__(self, function, stop=lambda: False):
        functools.update_wrapper(self, function)
        self.stop, self.points, self.values = stop, [], []

    def __call__(self, x, *args):
        if is_rechecking():
            return self.__wrapped__(x, *args)
        if self.stop():
            raise KeyboardInterrupt
        self.points.append(np.array(x))
        self.values.append(self.__wrapped__(x, *args))
        return self.values[-1]


def trial_value(trial):
    x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", 1e-3, 10, log=True)
    depth = trial.suggest_int("depth", 1, 9)
    kind = trial.suggest_categorical("kind", ["a", "b", "c"])
    return (x - 1) ** 2 + np.log10(y) ** 2 + abs(depth - 4) + (kind != "b")


class Level(BaseEstimator):
    """Predicts a constant."""

    def __init__(self, height=0.0):
        self.height = height

    def fit(self, X, y):
        self.height_ = self.height
        return self

    def predict(self, X):
        return np.full(len(X), self.height_)


def closeness(estimator, X, y):
    return -float(np.mean((estimator.predict(X) - y) ** 2))


TABLE = np.arange(12.0)[:, None], np.full(12, 3.0)
HEIGHTS = {"height": [step / 4 for step in range(40)]}
