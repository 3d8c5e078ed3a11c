"""`screened` outside the tuning faces, where it is a strategy like any other."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import skde
from skde.benchmark import compare
from skde.strategies import Screened

BOX = [(-5, 5)] * 3


def cone(x):
    return np.abs(x - 1).sum(axis=-1)


def solve(func=cone, bounds=BOX, **options):
    options = {"strategy": "screened", "polish": False, "noisy": False, "rng": 0} | options
    return skde.differential_evolution(func, bounds, **options)


def test_sixty_points_do_what_thousands_of_random_ones_would():
    result = solve(maxfev=60)
    assert result.nfev == 60
    assert result.fun < 0.5  # one random point in 6,000 does


def test_a_slanting_valley_is_followed():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    assert solve(lambda x: [1, 30, 1000] @ (turn @ (x - 1)) ** 2, maxfev=50).fun < 1e-2


def test_constraints():
    result = solve(constraints=NonlinearConstraint(lambda x: x[0], 2, np.inf), maxfev=70)
    assert result.x[0] >= 2
    assert result.fun < 2


def test_without_a_budget_it_stops_by_itself():
    result = solve(lambda x: (x[0] - 1) ** 2, [(-5, 5)])
    assert result.nfev < 400
    assert result.x == pytest.approx([1], abs=1e-4)


def test_a_batch_is_full_and_spread_out():
    optimizer = skde.Optimizer(BOX, "screened", batch_size=12, maxfev=72, rng=0)
    while not optimizer.done:
        points = optimizer.ask()
        assert len(np.unique(points.round(3), axis=0)) == 12
        optimizer.tell(cone(points))
    assert optimizer.result.fun < 1.5


def test_a_run_carries_on_from_its_checkpoint(tmp_path):
    calls, path = [], tmp_path / "run.ckpt"
    for budget in (20, 35):
        result = solve(lambda x: calls.append(x) or cone(x), maxfev=budget, checkpoint=path)
    assert len(calls) == 35 + 2  # with the check of the stored results
    assert result.fun == solve(maxfev=35).fun


def test_offered_points_are_learned_from_at_once():
    known = np.random.default_rng(0).uniform(-5, 5, (40, 3))
    optimizer = skde.Optimizer(BOX, "screened", maxfev=12, rng=0)
    optimizer.offer(known, ((known - 1) ** 2).sum(axis=1))
    while not optimizer.done:
        optimizer.tell(((optimizer.ask() - 1) ** 2).sum(axis=1))
    assert optimizer.result.fun < 1e-3


def test_the_checkpoint_does_not_grow_with_the_model(tmp_path):
    def size(count):
        known = np.random.default_rng(0).uniform(-5, 5, (count, 3))
        path = tmp_path / f"{count}.ckpt"
        solve(init=known, maxfev=count + 2, checkpoint=path)
        return path.stat().st_size

    # The population and the archive take 72 bytes a point, and the pool would add 48.
    assert (size(3000) - size(1000)) / 2000 < 100


def test_the_benchmark_module_runs_it():
    (run,) = compare(["sphere"], ["screened"], dimension=3, budget=30, runs=1).runs
    assert run.errors_at([30])[0] < 1e-3


@pytest.mark.parametrize("setting", [{"members": 2}, {"trial_vectors": 0}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Screened(**setting)


def test_an_equality():
    result = solve(constraints=NonlinearConstraint(np.sum, 0, 0), maxfev=40)
    assert abs(result.x.sum()) < 1e-6
    assert result.fun < 3.1


def test_asynchronous_workers():
    with ThreadPoolExecutor(3) as pool:
        result = solve(workers=pool, updating="async", maxfev=50)
    assert result.nfev == 50
    assert result.fun < 2


def test_a_front():
    front = skde.pareto_front(
        lambda x: (cone(x), cone(-x)), BOX, strategy="screened", maxfev=40, rng=0
    )
    assert len(front.fun) > 5
    assert np.median(front.fun.sum(axis=1)) < 6.5  # the least is 6
