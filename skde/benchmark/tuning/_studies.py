"""Runs a tuner through Optuna."""

from collections.abc import Callable
from typing import Any

import numpy as np
import optuna

from skde.tuning.optuna._sampler import DESampler

PEER_TUNERS = {"random": "RandomSampler", "tpe": "TPESampler", "gp": "GPSampler"}


def optimize_study(
    objective: Callable[..., Any], tuner: Any, budget: int, seed: int, objectives: int = 1
) -> optuna.Study:
    if isinstance(tuner, str) and tuner in PEER_TUNERS:
        sampler = getattr(optuna.samplers, PEER_TUNERS[tuner])(seed=seed)
    else:
        sampler = DESampler(strategy=tuner, budget=budget, seed=seed)
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        study = optuna.create_study(sampler=sampler, directions=["minimize"] * objectives)
        study.optimize(objective, n_trials=budget)
    finally:
        optuna.logging.set_verbosity(verbosity)
    return study


def run_study(objective: Callable[..., float], tuner: Any, budget: int, seed: int) -> np.ndarray:
    trials = optimize_study(objective, tuner, budget, seed).get_trials(deepcopy=False)
    return np.array([trial.value for trial in trials], dtype=float)


def suggest_index(trial: optuna.Trial, name: str, size: int, ordered: bool) -> int:
    if ordered:
        return trial.suggest_int(name, 0, size - 1)
    return trial.suggest_categorical(name, range(size))
