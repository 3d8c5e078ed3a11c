"""The arguments and result fields that SciPy does not have."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.solver import FAMILIES, Watched, bowl, box, rastrigin

from skde import differential_evolution, strategies

every_family = pytest.mark.parametrize("strategy", FAMILIES)


@st.composite
def variables(draw):
    low = draw(st.floats(-1e9, 1e9) | st.floats(1e-9, 1))
    width = draw(st.sampled_from([0, 1e-6, 1.5, 1e3, 1e12]))
    return (low, low + width), width > 1 and draw(st.booleans()), low > 0 and draw(st.booleans())


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    st.lists(variables(), min_size=1, max_size=4),
    st.sampled_from(["auto"] * 8 + strategies.names()),
    st.integers(1, 400),
    st.booleans(),
)
def test_any_run_keeps_to_its_box_and_budget_and_returns_its_best(rows, strategy, maxfev, polish):
    bounds, integrality, log_scale = map(np.array, zip(*rows))
    objective = Watched(lambda x: float(np.log1p(np.abs(x - 0.7)).sum()))
    result = differential_evolution(
        objective,
        bounds,
        strategy=strategy,
        integrality=integrality,
        log_scale=log_scale,
        maxfev=maxfev,
        polish=polish,
        rng=maxfev,
    )
    points = objective.points
    assert len(points) == result.npoints <= maxfev
    assert ((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all()
    assert (points[:, integrality] % 1 == 0).all()
    assert result.fun == objective.function(result.x) == min(map(objective.function, points))


@every_family
def test_a_target_ends_the_run_with_success(strategy):
    result = differential_evolution(bowl, box(3), strategy=strategy, target=1e-2, rng=0)
    assert result.fun <= 1e-2 < result.history["fun"][0]
    assert result.success
    assert "target" in result.message
    assert result.npoints < 3000


@every_family
def test_population_size_is_absolute(strategy):
    result = differential_evolution(bowl, box(7), (), strategy, 0, population_size=12, rng=0)
    assert result.population.shape == (12, 7)


def test_log_scale_samples_each_decade_alike():
    objective = Watched()
    differential_evolution(
        objective, [(1e-4, 1e4)] * 2, (), "jade", 0, population_size=80, log_scale=[1, 0], rng=0
    )
    logged, linear = np.log10(objective.points[:80]).T
    assert np.histogram(logged, 8, (-4, 4))[0].tolist() == [10] * 8
    assert np.median(linear) > 3


@every_family
def test_the_history_ends_at_the_result(strategy):
    result = differential_evolution(rastrigin, box(3), strategy=strategy, maxfev=1500, rng=0)
    history = result.history
    assert set(history) == {"generation", "npoints", "fun", "F", "CR"}
    assert (np.diff(history["fun"]) <= 0).all()
    assert (np.diff(history["npoints"]) >= 0).all()
    assert (history["npoints"][-1], history["fun"][-1]) == (result.npoints, result.fun)


def test_the_history_of_a_long_run_is_thinned_and_can_be_switched_off():
    options = {"population_size": 5, "tol": -1, "updating": "deferred", "vectorized": True}
    result = differential_evolution(bowl, box(1), (), "rand1bin", 9000, **options)
    assert 4000 < len(result.history["fun"]) <= 8193
    assert result.history["generation"][[0, -1]].tolist() == [0, 9000]
    assert not len(differential_evolution(bowl, box(1), history=False).history["fun"])
