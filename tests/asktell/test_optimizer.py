"""Ask and tell: the loop, and what happens when it is misused."""

import numpy as np
import pytest
from support.strategies import bowl, run

import skde
from skde import Optimizer

BOX = [(-5, 5)] * 3


def fresh(strategy="auto"):
    return Optimizer(BOX, strategy, maxfev=300, rng=0)


def test_nothing_can_be_told_or_read_before_an_ask():
    optimizer = fresh()
    with pytest.raises(RuntimeError, match="needs an ask"):
        optimizer.tell([1.0])
    with pytest.raises(RuntimeError, match="no result yet"):
        _ = optimizer.result
    np.testing.assert_array_equal(run(optimizer, bowl), run(fresh(), bowl))


@pytest.mark.parametrize("strategy", ["auto", "ede", "mpdlsde"])
def test_misuse_at_any_moment_leaves_the_search_as_it_was(strategy):
    optimizer, asked = fresh(strategy), []
    while not optimizer.done:
        asked.append(points := optimizer.ask())
        values = bowl(points)
        optimizer.ask()[:] = 99
        np.testing.assert_array_equal(optimizer.ask(), points)
        for wrong, cause in [
            ((values[1:],), "one entry for each"),
            ((["high"] * len(values),), "values"),
            ((values, np.zeros(len(values) + 1)), "one row for each"),
        ]:
            with pytest.raises(ValueError, match=cause):
                optimizer.tell(*wrong)
        optimizer.tell(values)
        values[:] = -1
        with pytest.raises(RuntimeError, match="needs an ask"):
            optimizer.tell(values)
    np.testing.assert_array_equal(np.concatenate(asked), run(fresh(strategy), bowl))


def test_an_ended_search_says_why():
    optimizer = fresh()
    run(optimizer, bowl)
    with pytest.raises(RuntimeError, match="has ended: Maximum number of function"):
        optimizer.ask()


@pytest.mark.parametrize("strategy", ["auto", "nmside"])
@pytest.mark.parametrize("limit", [1, 7])
def test_a_limit_on_the_batch_does_not_change_the_search(strategy, limit):
    optimizer, asked = fresh(strategy), []
    while not optimizer.done:
        asked.append(optimizer.ask(limit))
        optimizer.tell(bowl(asked[-1]).tolist())
    assert max(map(len, asked)) == limit
    np.testing.assert_array_equal(np.concatenate(asked), run(fresh(strategy), bowl))


def test_none_marks_a_failed_point():
    optimizer = fresh()
    points = optimizer.ask(3)
    optimizer.tell([None, 2.0, np.nan])
    assert (optimizer.result.nfailed, optimizer.result.message) == (2, "in progress")
    np.testing.assert_array_equal(optimizer.result.x, points[1])


def test_an_offered_point_must_lie_in_the_bounds_and_costs_no_budget():
    optimizer = fresh()
    with pytest.raises(ValueError, match=r"points\[1\]\[2\] = 9"):
        optimizer.offer([[0, 0, 0], [0, 0, 9]], [1, 2])
    optimizer.offer([[1, 1, 1]], [0])
    assert len(run(optimizer, bowl)) == 300
    assert optimizer.result.fun == 0


def test_the_drop_in_runs_the_same_search():
    optimizer = fresh("jade")
    run(optimizer, bowl)
    result = skde.differential_evolution(
        lambda x: bowl(x[None])[0], BOX, (), "jade", maxfev=300, polish=False, noisy=False, rng=0
    )
    np.testing.assert_array_equal(result.population, optimizer.result.population)
