"""What every strategy promises, in its default form and with each structural option."""

import numpy as np
import pytest
from support.strategies import bowl, restored, run

from skde import Optimizer, strategies
from skde.engine._population import score_points
from skde.strategies import EDE, JADE, MDE, MPDLSDE, NMSIDE, Classic, DnDADE
from skde.strategies._registry import REGISTRY

FORMS = REGISTRY | {
    "best1bin-immediate": Classic("best1bin", updating="immediate"),
    "rand1exp-immediate": Classic("rand1exp", updating="immediate"),
    "nmside-per-target": NMSIDE(per_target=True),
    "nmside-currenttorand1": NMSIDE(scheme="currenttorand1"),
    "mde-persistent": MDE(persistent=True),
    "dn_dade-rand1": DnDADE(scheme="rand1", weights="absolute"),
    "mpdlsde-sequential": MPDLSDE(local_batch=1, local_steps=20, schemes=("rand1", "best1")),
    "ede-immediate": EDE(updating="immediate"),
    "jade-no-archive": JADE(archive=0),
}
UNEQUAL = np.array([(1e-4, 3e-4), (-7.0, 2.0), (1e5, 9e5)])
CUBE = [(-5, 5)] * 3


@pytest.fixture(params=FORMS.values(), ids=FORMS)
def strategy(request):
    return request.param


def brief(strategy, points):
    """A point of `screened` costs a hundred times that of the others."""
    return points // 5 if strategy.name == "screened" else points


def small(strategy, bounds=CUBE, **options):
    options = {"maxfev": brief(strategy, 400), "population_size": 12, "tol": -1, "rng": 0} | options
    return Optimizer(bounds, strategy, **options)


def shares(points):
    return (points - UNEQUAL[:, 0]) / (UNEQUAL[:, 1] - UNEQUAL[:, 0])


def test_the_registry_holds_every_documented_name():
    own = ["auto", "nmside", "mde", "dn_dade", "mpdlsde", "ede"]
    baselines = ["jde", "jade", "sade", "code", "epsde", "lshade"]
    assert strategies.names()[:12] == own + baselines
    assert len(strategies.names()) == 25


def test_points_stay_in_the_bounds_when_the_minimum_is_a_corner(strategy):
    points = run(small(strategy, UNEQUAL), lambda x: shares(x) @ [1, -1, 1])
    assert ((UNEQUAL[:, 0] <= points) & (points <= UNEQUAL[:, 1])).all()


@pytest.mark.parametrize("budget", [1, 13, 257])
def test_the_budget_is_spent_exactly_and_the_best_point_is_returned(strategy, budget):
    optimizer = small(strategy, maxfev=budget)
    points = run(optimizer, bowl)
    assert len(points) == optimizer.result.npoints == budget
    assert optimizer.result.fun == bowl(points).min() == bowl(optimizer.result.x[None])[0]


def test_a_seed_fixes_the_run(strategy):
    first, again, other = (
        run(small(strategy, rng=seed, maxfev=brief(strategy, 200)), bowl) for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_shifted_minimum_is_found_among_unequal_ranges(strategy):
    if strategy == MDE(persistent=True):
        pytest.skip("this form is drawn to the origin, which its own tests show")
    optimizer = Optimizer(UNEQUAL, strategy, maxfev=15_000, target=1e-8, tol=-1, rng=0)
    run(optimizer, lambda x: ((shares(x) - [0.8, 0.15, 0.6]) ** 2).sum(axis=1))
    assert optimizer.result.fun <= 1e-8


def test_one_variable(strategy):
    optimizer = small(strategy, [(-5, 5)], population_size=20, maxfev=3000, target=1e-6)
    run(optimizer, bowl)
    assert optimizer.result.x == pytest.approx([1], abs=1e-3)


def test_failures_rank_last_and_are_counted(strategy):
    optimizer = small(strategy, [(-5, 5)] * 2, population_size=20, maxfev=3000, target=1e-3)
    points = run(optimizer, lambda x: np.where(x[:, 0] < 0.5, np.nan, bowl(x)))
    assert optimizer.result.fun <= 1e-3
    assert optimizer.result.nfailed == (points[:, 0] < 0.5).sum() > 0


def test_nothing_but_failures_is_no_success(strategy):
    optimizer = small(strategy, maxfev=100)
    assert np.isfinite(run(optimizer, lambda x: np.full(len(x), np.nan))).all()
    assert not optimizer.result.success


def test_extreme_values_spoil_no_point_and_no_parameter(strategy):
    rng, extremes = np.random.default_rng(0), [np.nan, np.inf, 1.7e308, -1.7e308, 5e-324, 0, 1]
    optimizer = small(strategy)
    points = run(
        optimizer,
        lambda x: rng.choice(extremes, len(x), p=[0.3, 0.3, 0.2, 0.02, 0.06, 0.06, 0.06]),
        lambda x: rng.choice([0, 0, 0, np.nan, 1e308, 5e-324], len(x)),
    )
    assert (np.abs(points) <= 5).all()
    result = optimizer.result
    if result.strategy != "auto":  # whose DE may get no turn in so short a run
        assert np.isfinite([result.history["F"][-1], result.history["CR"][-1]]).all()


def test_feasible_points_outrank_lower_infeasible_ones(strategy):
    optimizer = small(strategy, [(-5, 5)] * 2, population_size=20, maxfev=4000, target=4.05)
    run(optimizer, bowl, lambda x: 3 - x[:, 0])
    assert optimizer.result.x[0] >= 3
    assert optimizer.result.fun <= 4.05


def test_small_populations_work_and_too_small_ones_are_refused(strategy):
    for size in (*range(strategy.min_size, 10), 13):
        points = run(small(strategy, population_size=size, maxfev=6 * size), bowl)
        assert len(points) == 6 * size
        assert (np.abs(points) <= 5).all()
    with pytest.raises(ValueError, match=f"at least {strategy.min_size} members"):
        small(strategy, population_size=strategy.min_size - 1)


def test_integer_and_fixed_variables(strategy):
    bounds = [(-3.5, 6.2), (2, 2), (-5, 5)]
    optimizer = small(strategy, bounds, integrality=[1, 0, 0], maxfev=2000, target=1.01)
    points = run(optimizer, bowl)
    assert set(points[:, 0]) <= set(range(-3, 7))
    assert set(points[:, 1]) == {2}
    assert optimizer.result.fun <= 1.01


def test_an_all_integer_search_ends_and_repeats_no_point(strategy):
    optimizer = small(strategy, integrality=True, maxiter=30, tol=None, noisy=False)
    points = run(optimizer, bowl)
    assert len(np.unique(points, axis=0)) == len(points)
    assert optimizer.result.fun <= 2


def test_members_are_the_evaluated_points_when_a_caller_moves_them(strategy):
    search = small(strategy)._search
    while search.stop is None:
        request = search.ask(7)
        if len(request.tickets):
            moved = request.points.copy()
            moved[:, 0] = moved[:, 1]
            search.tell(request.tickets, *score_points(moved, bowl(moved)))
    members = search.run.population
    assert np.array_equal(members.points[:, 0], members.points[:, 1])
    assert np.array_equal(members.values, bowl(members.points))


def test_an_offered_point_joins_the_population(strategy):
    optimizer = small(strategy, maxfev=600)
    optimizer.tell(bowl(optimizer.ask()))
    optimizer.offer([[2, 3, 4]], [-1])
    while optimizer.generation < 2:
        optimizer.tell(bowl(optimizer.ask()))
    assert optimizer._search.run.population.values.min() == -1


@pytest.mark.parametrize("integrality", [False, True])
def test_a_run_restored_at_random_moments_is_identical(strategy, integrality):
    def fresh():
        return small(
            strategy,
            [(-30, 30)] * 3,
            integrality=integrality,
            maxfev=brief(strategy, 300),
            maxiter=25,
        )

    def trace(restore_chance):
        moments, optimizer, asked = np.random.default_rng(1), fresh(), []
        while not optimizer.done:
            asked.append(optimizer.ask(moments.integers(1, 20)))
            optimizer.tell(bowl(asked[-1]))
            if moments.random() < 0.1:
                foreign = moments.integers(-5, 5, (2, 3))
                optimizer.offer(foreign, bowl(foreign))
            if moments.random() < restore_chance:
                optimizer = restored(optimizer, fresh())
        return np.concatenate(asked), optimizer.result.population

    for plain, interrupted in zip(trace(0), trace(0.4)):
        assert np.array_equal(plain, interrupted)
