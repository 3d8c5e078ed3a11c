"""The tasks on which the tuners are measured."""

import numpy as np
import pytest

from skde.benchmark.tuning import compare_models, tune_space, tune_tradeoff
from skde.benchmark.tuning._tasks import LIVE_TASKS, TABLE_TASKS, run_tuner, task_names


@pytest.mark.parametrize("task", LIVE_TASKS)
@pytest.mark.parametrize("tuner", ["auto", "tpe"])
def test_live_tasks_can_be_fitted_through_both_hosts(task, tuner):
    losses = run_tuner(task, tuner, 3, seed=0)
    assert losses.shape == (3,)
    assert np.isfinite(losses).all()


def test_a_run_is_repeatable():
    runs = [run_tuner("svr-diabetes", "random", 2, seed).tolist() for seed in (0, 0, 1)]
    assert runs[0] == runs[1] != runs[2]


def test_a_table_gives_the_logarithm_of_the_rank_share():
    pytest.importorskip("hpo_benchmarks")
    shares = 10 ** run_tuner("nasbench201-cifar10", "random", 300, seed=0)
    assert np.quantile(shares, [0.25, 0.5, 0.75]) == pytest.approx([0.25, 0.5, 0.75], abs=0.08)
    bests = [run_tuner("nasbench201-cifar10", "auto", 50, seed=seed).min() for seed in range(3)]
    assert np.mean(bests) < -2.5


def test_every_table_of_the_package_is_listed():
    package = pytest.importorskip("hpo_benchmarks")
    families = ("HPOBench", "HPOLib", "NASBench201")
    offered = [(f, name) for f in families for name in getattr(package, f).available_dataset_names]
    assert list(TABLE_TASKS.values()) == offered
    assert set(TABLE_TASKS) < set(task_names())


def test_an_unknown_task_lists_the_known_ones():
    with pytest.raises(ValueError, match="svm-digits"):
        run_tuner("svm", "auto", 1, seed=0)


def test_a_noisy_space_is_judged_without_its_noise():
    found = [tune_space("noisy8", "random", budget=budget) for budget in (1, 100)]
    assert found[0] > found[1] > 0
    with pytest.raises(ValueError, match="branches3"):
        tune_space("branches")


def test_a_tradeoff_grows_towards_the_front_of_the_whole_table():
    pytest.importorskip("hpo_benchmarks")
    shares = tune_tradeoff("nasbench201-cifar10", "random", budget=50)
    assert 0 <= shares[0] < shares[-1] < 1
    assert (np.diff(shares) > -1e-12).all()


def test_real_models_are_scored_on_held_out_rows():
    results = compare_models(["auto", "random"], ["svm-cancer", "trees-cancer"], [0], budget=3)
    for scores in results.values():
        assert scores["validation"].shape == scores["held_out"].shape == (2, 1)
        assert (scores["validation"] != scores["held_out"]).all()
        assert scores["held_out"][0, 0] > 0.9
    with pytest.raises(ValueError, match="svm-digits"):
        compare_models(tasks=["forest"])
