"""Inputs where two options meet, each of which once gave a wrong result or none."""

import itertools

import moocore
import numpy as np
import pytest
from scipy.optimize import rosen
from support.solver import bowl, box

from skde import Optimizer, differential_evolution, pareto_front


def test_rounded_earlier_results_are_not_taken_for_noise():
    points = np.random.default_rng(0).uniform(-5, 5, (200, 4))
    earlier = points.round(4), rosen(points.T)
    result = differential_evolution(rosen, box(4), evaluated=earlier, maxfev=300, rng=0)
    assert result.fun_se == 0
    assert "Noise" not in result.message


def test_one_huge_failure_value_does_not_set_the_scale_of_a_front():
    def volume(failure):
        def zdt1(x):
            g = 1 + 9 * x[1:].mean()
            return x[0], failure if x[0] < 0.05 and x[1] > 0.3 else g * (1 - np.sqrt(x[0] / g))

        fronts = [pareto_front(zdt1, [(0, 1)] * 10, maxfev=1500, rng=n).fun for n in range(3)]
        return min(moocore.hypervolume(front, ref=[1.1, 1.1]) for front in fronts)

    assert volume(1e6) > 0.97 * volume(np.nan)


def test_a_search_with_nothing_left_to_try_ends_at_once():
    points = np.array(list(itertools.product(range(3), repeat=2)), float)
    options = {"integrality": True, "evaluated": (points, points.sum(axis=1))}
    assert differential_evolution(np.sum, [(0, 2)] * 2, **options).success
    assert Optimizer([(0, 2)] * 2, **options).done
    assert differential_evolution(np.sum, [(1, 1)] * 2, noisy=True).fun == 2


def test_a_front_that_is_saved_between_questions_asks_the_same(path):
    def asked(saves):
        optimizer, seen = Optimizer(box(3), objectives=2, maxfev=100, rng=0), []
        while not optimizer.done:
            tickets, points = optimizer.ask_more(5)
            if saves:
                optimizer.save(path)
                optimizer = Optimizer.load(path)
            optimizer.tell(np.column_stack([bowl(points.T), bowl(-points.T)]), tickets=tickets)
            seen.append(points)
        return np.concatenate(seen)

    np.testing.assert_array_equal(asked(True), asked(False))


def test_an_interrupt_keeps_the_points_of_a_batch_that_is_retried():
    singles = []

    def objective(x):
        if x.shape[1] > 1:
            raise ArithmeticError
        if len(singles) == 20:
            raise KeyboardInterrupt
        singles.append(x)
        return bowl(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        differential_evolution(
            objective,
            box(3),
            (),
            "rand1bin",
            vectorized=True,
            on_error="worst",
            updating="deferred",
        )
    assert caught.value.skde_result.npoints == 20
    assert caught.value.skde_result.fun == bowl(np.hstack(singles)).min()


@pytest.mark.parametrize(
    ("result", "options"),
    [
        (lambda x: x - 1, {"residuals": True}),
        (lambda x: (bowl(x), [-1]), {"constraints": "returned"}),
    ],
)
def test_a_bare_inf_is_a_failed_point(result, options):
    def objective(x):
        return np.inf if x[0] < 0 else result(x)

    assert differential_evolution(objective, box(2), maxfev=200, rng=0, **options).fun < 1e-8


def test_nan_in_integrality_is_refused():
    with pytest.raises(ValueError, match=r"integrality\[0\]"):
        differential_evolution(bowl, box(2), integrality=[np.nan, 1])
