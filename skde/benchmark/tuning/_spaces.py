"""Made-up tuning tasks with traps that the tables lack. The least value of each is 0."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from skde.engine._checks import one_of
from skde.numerics import Floats

from ._studies import optimize_study

Loss = Callable[[Any], float]  # of a trial


def _suggested(trial: Any, prefix: str, count: int) -> Floats:
    return np.array([trial.suggest_float(f"{prefix}{index}", -5, 5) for index in range(count)])


def _models(rng: Generator, count: int, size: int) -> Loss:
    """Each model has its own parameters, and the best one shows only once it is tuned."""
    optima = rng.uniform(-3, 3, (count, size))
    floors = rng.permutation(np.linspace(0, 0.5, count))

    def loss(trial: Any) -> float:
        model = trial.suggest_categorical("model", range(count))
        offset = _suggested(trial, f"m{model}_", size) - optima[model]
        return floors[model] + (offset**2).sum() / 25

    return loss


def _bowl(rng: Generator, size: int, power: float = 2, condition: float = 1) -> Loss:
    """Sum powers of the distances along some axes, which slant if their weights differ."""
    optimum, weights = rng.uniform(-3, 3, size), np.geomspace(1, condition, size)
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0] if condition > 1 else np.eye(size)

    def loss(trial: Any) -> float:
        distances = np.abs(axes @ (_suggested(trial, "x", size) - optimum))
        return float((weights * distances**power).sum())

    return loss


# Each with the deviation of its noise.
SPACES: dict[str, tuple[Callable[[Generator], Loss], float]] = {
    "branches3": (partial(_models, count=3, size=4), 0),
    "branches6": (partial(_models, count=6, size=3), 0),
    "wide20": (partial(_bowl, size=20), 0),
    "wide30": (partial(_bowl, size=30), 0),
    "correlated6": (partial(_bowl, size=6, condition=1000), 0),
    "noisy8": (partial(_bowl, size=8), 5),
    "kinked20": (partial(_bowl, size=20, power=1), 0),
}


def tune_space(space: str, tuner: Any = "auto", *, budget: int = 200, seed: int = 0) -> float:
    """Run one Optuna study on a made-up task whose least value is 0.

    Parameters
    ----------
    space : str
        "branches3", "branches6", "wide20", "wide30", "correlated6", "noisy8" or "kinked20".
    tuner : str or Strategy, default "auto"
        "tpe", "gp", "random", or a strategy for `DESampler`.
    budget : int, default 200
        The number of trials.
    seed : int, default 0
        Picks the optimum, the noise and the sampler's draws.

    Returns
    -------
    float
        The value of the study's best trial, without noise.
    """
    make, noise = SPACES[one_of("space", space, tuple(SPACES))]
    rng = np.random.default_rng(1000 + seed)
    loss = make(rng)
    study = optimize_study(lambda t: loss(t) + noise * rng.standard_normal(), tuner, budget, seed)
    return float(loss(study.best_trial))
