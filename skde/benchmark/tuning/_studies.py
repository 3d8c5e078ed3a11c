"""Runs a tuner through Optuna."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import optuna

from skde.tuning.optuna._sampler import DESampler

PEER_TUNERS = {"random": "RandomSampler", "tpe": "TPESampler", "gp": "GPSampler"}


@contextmanager
def quietly() -> Iterator[None]:
    """Hide the tuners' logs, and the warnings of poor candidates that fail to converge."""
    optuna.logging.get_verbosity()  # sets up its logger, which would otherwise reset the level
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("optuna", "skde"))}
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


@quietly()
def optimize_study(
    objective: Callable[..., Any], tuner: Any, budget: int, seed: int, objectives: int = 1
) -> optuna.Study:
    if isinstance(tuner, str) and tuner in PEER_TUNERS:
        sampler = getattr(optuna.samplers, PEER_TUNERS[tuner])(seed=seed)
    else:
        sampler = DESampler(strategy=tuner, budget=budget, seed=seed)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * objectives)
    study.optimize(objective, n_trials=budget)
    return study


def run_study(objective: Callable[..., float], tuner: Any, budget: int, seed: int) -> np.ndarray:
    trials = optimize_study(objective, tuner, budget, seed).get_trials(deepcopy=False)
    return np.array([trial.value for trial in trials], dtype=float)


def suggest_index(trial: optuna.Trial, name: str, size: int, ordered: bool) -> int:
    if ordered:
        return trial.suggest_int(name, 0, size - 1)
    return trial.suggest_categorical(name, range(size))
