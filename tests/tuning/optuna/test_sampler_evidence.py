"""What the sampler learns from constraints, options, partial results and dependent ranges."""

import math

import numpy as np
import optuna
import pytest

from skde import DESampler


def tuned(objective, trials, seed=0, pruner=None, **options):
    study = optuna.create_study(sampler=DESampler(seed=seed, **options), pruner=pruner)
    study.optimize(objective, n_trials=trials)
    return study


def floats(trial, count):
    return np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(count)])


def test_the_units_of_a_constraint_change_no_trial():
    def trials(unit):
        def margins(trial):
            x = list(trial.params.values())
            return [unit * (x[0] + x[1] - 0.7), x[2] + x[3] - 0.6]

        study = tuned(lambda t: np.sum((floats(t, 4) - 0.8) ** 2), 25, constraints_func=margins)
        return [trial.params for trial in study.trials]

    assert trials(2.0**20) == trials(1.0)


@pytest.mark.parametrize("seed", range(2))
def test_each_of_many_options_gets_a_fair_try(seed):
    ranks = np.random.default_rng(seed).permutation(20)

    def objective(trial):
        option = trial.suggest_categorical("option", range(20))
        return ranks[option] / 50 + np.sum((floats(trial, 3) - 0.3) ** 2)

    assert ranks[tuned(objective, 70, seed).best_params["option"]] == 0


@pytest.mark.parametrize("seed", range(2))
def test_shares_that_depend_on_each_other_come_out_equal(seed):
    def objective(trial):
        left, total = 1.0, 0.0
        for index in range(5):
            share = trial.suggest_float(f"share{index}", 0, left)
            left, total = left - share, total - math.log(share + 1e-12)
        return total - math.log(left + 1e-12)

    assert tuned(objective, 60, seed).best_value < 6 * math.log(6) + 0.2


def test_pruned_trials_guide_the_search():
    def objective(trial):
        loss = np.sum((floats(trial, 4) - 0.3) ** 2)
        for step in range(1, 5):
            trial.report(loss + 1 / step, step)
            if step < 4 and trial.should_prune():
                raise optuna.TrialPruned
        return loss

    pruner = optuna.pruners.PercentilePruner(5, n_startup_trials=2)
    study = tuned(objective, 35, pruner=pruner)
    assert sum(trial.state.name == "PRUNED" for trial in study.trials) >= 8
    assert study.best_value < 0.01
