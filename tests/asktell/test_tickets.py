"""Asking for more while points are out, and telling them in any order."""

import numpy as np
import pandas as pd
import pytest
from support.strategies import bowl, run

import skde
from skde import Optimizer

BOX = [(-5, 5)] * 3
STRATEGIES = [name for name in skde.strategies.names() if not name.endswith(("bin", "exp"))]
STRATEGIES += ["best1bin", skde.strategies.Classic("best1exp", updating="immediate")]
STRATEGIES += [skde.strategies.EDE(updating="immediate"), skde.strategies.MPDLSDE(local_batch=1)]
KINDS = {
    "plain": ({}, lambda x: (bowl(x), None)),
    "constrained": ({}, lambda x: (bowl(x), np.c_[2 - x[:, 0], x[:, 1] - 4])),
    "failing": ({}, lambda x: (np.where(x[:, 0] < -1, np.nan, bowl(x)), None)),
    "integers": ({"integrality": True, "noisy": False}, lambda x: (bowl(x), None)),
    "residuals": ({"residuals": True}, lambda x: (x - 1, None)),
    "front": ({"objectives": 2}, lambda x: (np.c_[bowl(x), bowl(-x)], x[:, :1] - 0.5)),
}


def name_of(strategy):
    return getattr(strategy, "name", strategy)


def churn(optimizer, evaluate, seed, reopen=None):
    """Ask and tell at random, by every means, to the end. Return all points in the order told."""
    rng, out, seen, told = np.random.default_rng(seed), {}, set(), []
    while not optimizer.done:
        move = rng.random()
        if move < 0.4 or not out:
            tickets, points = optimizer.ask_more(rng.integers(1, 20))
            assert len(tickets) or out or optimizer.done
            assert seen.isdisjoint(tickets)
            seen.update(tickets)
            out.update(zip(tickets, points))
        elif move < 0.5:
            points = optimizer.ask(rng.integers(1, 5))
            optimizer.tell(*evaluate(points))
            np.testing.assert_array_equal(points, [out.pop(t) for t in sorted(out)[: len(points)]])
            told.extend(points)
        else:
            tickets = rng.permutation(list(out))[: rng.integers(1, 16)]
            points = np.array([out.pop(ticket) for ticket in tickets])
            optimizer.tell(*evaluate(points), tickets=tickets)
            told.extend(points)
        if rng.random() < 0.08 and reopen:
            optimizer = reopen(optimizer)
        tickets, points = optimizer.pending
        assert tickets.tolist() == sorted(out)
        np.testing.assert_array_equal(points.ravel(), np.ravel([out[t] for t in tickets]))
    assert not out
    return np.array(told), optimizer.result


def check_accounts(strategy, kind, seed, maxfev):
    options, evaluate = KINDS[kind]
    optimizer = Optimizer(BOX, strategy, maxfev=maxfev, population_size=12, rng=seed, **options)
    told, result = churn(optimizer, evaluate, seed)
    assert result.nfev == len(told) <= maxfev and (np.abs(told) <= 5).all()
    spent = 0.75 * maxfev if kind == "residuals" else maxfev  # a covariance may leave some
    assert len(told) >= spent or "Maximum" not in result.message
    values, violations = evaluate(told)
    values = (values**2).sum(axis=1) if kind == "residuals" else values
    values = values if violations is None else values[(violations <= 0).all(axis=1)]
    np.testing.assert_allclose(np.atleast_1d(result.fun).min(0), np.nanmin(values, 0), rtol=1e-12)
    if kind == "integers":
        assert len(np.unique(told, axis=0)) == len(told)


@pytest.mark.parametrize("strategy", STRATEGIES, ids=name_of)
def test_any_order_keeps_the_accounts_and_the_best_point(strategy):
    for seed, kind in enumerate(KINDS):
        check_accounts(strategy, kind, seed, 50 if strategy == "screened" else 130)


def check_reopening(strategy, kind, seed, path, maxfev=120):
    def reopen(optimizer):
        optimizer.save(path)
        return Optimizer.load(path)

    options, evaluate = KINDS[kind]
    one, other = (
        Optimizer(BOX, strategy, maxfev=maxfev, population_size=12, rng=seed, **options)
        for _ in range(2)
    )
    np.testing.assert_array_equal(
        churn(one, evaluate, seed, reopen)[0], churn(other, evaluate, seed)[0]
    )


@pytest.mark.parametrize(
    ("strategy", "kind"),
    [*(("auto", kind) for kind in KINDS), ("jade", "front"), ("ede", "constrained")],
)
def test_saving_with_points_out_changes_nothing(strategy, kind, tmp_path):
    check_reopening(strategy, kind, 0, tmp_path / "saved")


@pytest.mark.parametrize("strategy", ["auto", "jade", "ede", "mpdlsde", "best1bin"])
def test_a_search_with_points_always_out_converges(strategy):
    rng, optimizer = np.random.default_rng(0), Optimizer(BOX, strategy, target=1e-4, rng=0)
    out = {}
    while not optimizer.done:
        out.update(zip(*optimizer.ask_more(8 - len(out))))
        tickets = rng.permutation(list(out))[:4]
        optimizer.tell(bowl(np.array([out.pop(ticket) for ticket in tickets])), tickets=tickets)
    assert optimizer.result.fun <= 1e-4 and optimizer.result.nfev < 5000


@pytest.mark.parametrize("strategy", ["auto", "jade", "ede"])
def test_the_order_within_a_batch_does_not_change_the_search(strategy):
    optimizer, asked = Optimizer(BOX, strategy, maxfev=150, rng=0), []
    while not optimizer.done:
        asked.append(optimizer.ask())
        for ticket, point in reversed(list(zip(*optimizer.pending))):
            optimizer.tell(bowl(point[None])[0], tickets=ticket)
    in_order = run(Optimizer(BOX, strategy, maxfev=150, rng=0), bowl)
    np.testing.assert_array_equal(np.concatenate(asked), in_order)


@pytest.mark.parametrize("strategy", ["auto", "jade", "ede"])
def test_the_whole_budget_can_be_out_at_once(strategy):
    optimizer = Optimizer(BOX, strategy, maxfev=500, rng=0)
    tickets, points = optimizer.ask_more(600)
    assert len(np.unique(points, axis=0)) == 500
    none, nothing = optimizer.ask_more(5)
    assert nothing.shape == (0, 3) and not optimizer.done
    optimizer.tell(bowl(nothing), tickets=none)
    optimizer.tell(bowl(points), tickets=tickets)
    assert optimizer.done and optimizer.result.fun == bowl(points).min()


@pytest.mark.parametrize("kind", ["plain", "constrained", "residuals", "front"])
def test_auto_fills_every_batch(kind):
    options, evaluate = KINDS[kind]
    optimizer, sizes = Optimizer(BOX, maxfev=500, batch_size=24, rng=0, **options), []
    while not optimizer.done:
        sizes.append(len(points := optimizer.ask()))
        optimizer.tell(*evaluate(points))
    # The covariance is measured twice, and the search ends before each time.
    assert (
        sum(size < 24 for size in sizes) <= (4 if kind == "residuals" else 1) and sum(sizes) > 490
    )


def test_a_named_strategy_sizes_its_population_to_whole_batches():
    optimizer = Optimizer(BOX, "jade", maxfev=480, batch_size=48, rng=0)
    while not optimizer.done:
        points = optimizer.ask()
        assert len(points) == 48
        optimizer.tell(bowl(points))


def test_one_ticket_takes_its_own_rows():
    optimizer = Optimizer(BOX, objectives=3, rng=0)
    tickets, points = optimizer.ask_more(3)
    optimizer.tell(None, tickets=tickets[0])
    optimizer.tell([0, 0, 0], [1, -1], tickets=tickets[1])
    optimizer.tell([1, 2, 3], [-1, -1], tickets=tickets[2])
    assert optimizer.result.nfailed == 1
    np.testing.assert_array_equal(optimizer.result.x, points[2:])


def test_wrong_tickets_change_nothing():
    optimizer = Optimizer(BOX, rng=0)
    optimizer.ask_more(4)
    optimizer.tell(1.0, tickets=0)
    for tickets, values, cause in [
        ([1, 0], [0, 0], "ticket 0 is not out"),
        ([1, 4], [0, 0], "ticket 4 is not out"),
        ([1, 1], [0, 0], "given 2 times"),
        ([1, 2.5], [0, 0], "whole number"),
        ([1, -1], [0, 0], "a ticket must be in"),
        ({1, 2}, [0, 0], "by position"),
        ([], [0], "tickets is empty"),
        ([1, 2], [0], "one entry for each of 2"),
        ([3, 1], pd.Series({1: 0.0, 3: 0.0}), "out of order"),
    ]:
        with pytest.raises(ValueError, match=cause):
            optimizer.tell(values, tickets=tickets)
    with pytest.raises(RuntimeError, match="pass tickets="):
        optimizer.tell([0, 0, 0])
    assert optimizer.pending[0].tolist() == [1, 2, 3] and optimizer.result.fun == 1


def test_a_series_may_be_indexed_by_its_tickets():
    optimizer = Optimizer(BOX, rng=0)
    _, points = optimizer.ask_more(4)
    values = pd.Series({3: 5.0, 0: 2.0, 2: 4.0})
    optimizer.tell(values, tickets=values.index)
    np.testing.assert_array_equal(optimizer.result.x, points[0])
