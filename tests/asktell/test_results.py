"""The forms in which results may be told or offered, and what earlier results are good for."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import rosen
from support.strategies import bowl, run

from skde import Optimizer

BOX = [(-5, 5)] * 3
VALUES = [21.7, 3.5, 9.0]


def asked(**options):
    optimizer = Optimizer(BOX, maxfev=60, rng=0, **options)
    return optimizer, optimizer.ask(3)


@pytest.mark.parametrize(
    "form",
    [tuple, iter, pd.Series, pd.DataFrame, np.ma.array, lambda v: dict(enumerate(v)).values()],
)
def test_ordinary_forms_are_read_in_order(form):
    optimizer, points = asked()
    optimizer.tell(form(VALUES), form([-1.0, 0.5, 0.0]))
    assert optimizer.result.fun == 9
    np.testing.assert_array_equal(optimizer.result.x, points[2])


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (dict(enumerate(VALUES)), "a dict does not give"),
        (set(VALUES), "a set does not give"),
        (pd.Series(VALUES).sort_values(), "out of order"),
        (pd.DataFrame(VALUES).sort_values(0), "out of order"),
        (np.array(VALUES) * 1j, "complex"),
    ],
)
def test_results_that_could_be_misread_are_refused_and_change_nothing(wrong, cause):
    optimizer, points = asked()
    for call in (
        lambda: optimizer.tell(wrong),
        lambda: optimizer.tell(VALUES, wrong),
        lambda: optimizer.offer(points, wrong),
        lambda: optimizer.offer(points, VALUES, wrong),
        lambda: Optimizer(BOX, evaluated=(points, wrong)),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    np.testing.assert_array_equal(run(optimizer, bowl), run(asked()[0], bowl))


def test_a_table_may_be_sorted_if_points_and_values_stay_together():
    table = pd.DataFrame(np.eye(3)).assign(cost=VALUES)
    ranked, optimizer = table.sort_values("cost"), Optimizer(BOX)
    with pytest.raises(ValueError, match="out of order"):
        optimizer.offer(ranked[[0, 1, 2]], table.cost)
    optimizer.offer(ranked[[0, 1, 2]], ranked.cost)
    assert optimizer.result.x.tolist() == [0, 1, 0]


@pytest.mark.parametrize("form", [np.ma.asarray, list])
def test_a_masked_value_has_failed_and_a_masked_constraint_is_broken(form):
    optimizer, points = asked()
    optimizer.tell(
        form(np.ma.array(VALUES, mask=[0, 1, 0])), form(np.ma.masked_less([0, 0, -1], 0))
    )
    assert optimizer.result.nfailed == 1
    np.testing.assert_array_equal(optimizer.result.x, points[0])


def test_an_offer_is_not_rounded_to_integers():
    optimizer = Optimizer(BOX, integrality=[True, False, False])
    with pytest.raises(ValueError, match=r"points\[1\]\[0\] = 1.4 is not an integer"):
        optimizer.offer([[1, 1, 1], [1.4, 1, 1]], [1, 0])
    with pytest.raises(RuntimeError, match="no result yet"):
        _ = optimizer.result


@pytest.mark.parametrize("options", [{}, {"objectives": 2}])
def test_offers_do_not_pile_up_and_none_that_counts_is_lost(options, tmp_path):
    optimizer, sizes, path = Optimizer(BOX, rng=0, **options), [], tmp_path / "saved"
    points = np.random.default_rng(0).uniform(-5, 5, (30_000, 3))
    values = np.c_[bowl(points), bowl(-points)] if options else bowl(points)
    for rows in np.split(np.arange(30_000), 300):
        optimizer.offer(points[rows], values[rows])
        if rows[-1] in (3999, 29_999):
            optimizer.save(path)
            sizes.append(path.stat().st_size)
    assert sizes[1] < 1.5 * sizes[0]
    best = np.atleast_1d(Optimizer.load(path).result.fun).min(axis=0)
    np.testing.assert_array_equal(best, values.min(axis=0))


@pytest.mark.parametrize("strategy", ["auto", "jade"])
def test_earlier_results_act_at_once_and_are_not_asked_for_again(strategy):
    earlier = 1 + 0.01 * np.random.default_rng(0).normal(size=(100, 3))
    options = {"maxfev": 60, "population_size": 10, "noisy": False, "rng": 0}
    optimizer = Optimizer(BOX, strategy, evaluated=(earlier, bowl(earlier)), **options)
    points = run(optimizer, bowl)
    assert len(points) == 60 and not (points[:, None] == earlier).all(axis=2).any()
    assert bowl(points).min() < 1e-2


def test_a_bad_offer_does_not_spoil_a_good_guess():
    optimizer = Optimizer([(-5, 5)] * 8, x0=np.full(8, 1.01), maxfev=300, rng=0)
    optimizer.offer([[-4] * 8], [rosen(np.full(8, -4))])
    run(optimizer, lambda points: rosen(points.T))
    assert optimizer.result.fun < 1e-4


def test_residuals_are_summed_and_keep_their_number():
    optimizer, points = asked(residuals=True)
    optimizer.tell([[3, 4], None, [1, np.nan]])
    assert (optimizer.result.fun, optimizer.result.nfailed) == (25, 2)
    points = optimizer.ask(2)
    with pytest.raises(ValueError, match="must have 2 residuals for each point, got 3"):
        optimizer.tell(points)
    with pytest.raises(ValueError, match="a row of residuals for each of 2 points"):
        optimizer.tell(VALUES[:2])
    run(optimizer, lambda points: points[:, :2] - 1)
    assert optimizer.result.fun < 1e-8


def test_the_number_of_objectives_is_the_one_declared():
    optimizer, points = asked(objectives=2, front_size=2)
    with pytest.raises(ValueError, match="must have 2 objectives for each point, got 3"):
        optimizer.tell(points)
    optimizer.tell([[3, 0], [1, 1], [0, 3]])
    assert optimizer.result.fun.tolist() == [[0, 3], [3, 0]]
    np.testing.assert_array_equal(optimizer.result.x, points[[2, 0]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"objectives": 21}, r"objectives must be in \[1, 20\]"),
        ({"objectives": 2, "target": 0}, "for one objective"),
        ({"objectives": 2, "residuals": True}, "for one objective"),
        ({"objectives": 2, "front_size": 0}, "front_size"),
    ],
)
def test_options_that_do_not_fit_several_objectives_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Optimizer(BOX, **options)
