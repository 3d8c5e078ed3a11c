"""The default strategy: what each part is for, and what carries over between problems."""

import numpy as np
import pytest
from scipy.optimize import rosen
from support.solver import Watched, bowl, box, rastrigin

from skde import Optimizer, differential_evolution
from skde.strategies import Auto

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(14, 14)))[0]
PARTS = ("rotation", "model", "descent", "scan", "restarts")
seeds = pytest.mark.parametrize("seed", range(3))


def only(*parts):
    return Auto(**{part: part in parts for part in PARTS})


def tilted(x):
    """An ellipsoid with a condition number of 1e6, whose axes are not the variables."""
    return float(((np.logspace(0, 3, 14) * (TURN @ (x - 1))) ** 2).sum())


def points_to_reach(target, objective, bounds, strategy, **options):
    result = differential_evolution(
        objective, bounds, strategy=strategy, target=target, maxfev=30_000, rng=0, **options
    )
    return result.npoints


@pytest.mark.parametrize("part", ["rotation", "descent"])
def test_a_part_alone_speeds_up_a_tilted_ellipsoid(part):
    with_part = points_to_reach(1e-3, tilted, box(14), only(part))
    assert with_part < 0.7 * points_to_reach(1e-3, tilted, box(14), only())


def test_the_scan_speeds_up_independent_variables():
    def shifted(x):
        return rastrigin(x - np.linspace(-2, 3, 10))

    with_scan = points_to_reach(1e-6, shifted, box(10), Auto())
    assert with_scan < 0.6 * points_to_reach(1e-6, shifted, box(10), Auto(scan=False))


def phases(strategy, objective=rastrigin, **options):
    optimizer, seen = Optimizer(box(3), strategy, rng=0, **options), set()
    while not optimizer.done:
        points = optimizer.ask()
        seen.add(optimizer.phase)
        optimizer.tell(objective(points.T))
    return seen


@pytest.mark.parametrize(("part", "phase"), [("descent", "descend"), ("scan", "scan")])
def test_a_part_that_is_switched_off_never_runs(part, phase):
    assert phase in phases(Auto(), maxfev=4000)
    assert phase not in phases(Auto(**{part: False}), maxfev=4000)


def test_without_restarts_a_run_ends_when_each_search_has_had_its_turn():
    result = differential_evolution(
        rastrigin, box(3), (), Auto(restarts=False), maxfev=10**5, rng=0
    )
    assert result.npoints < 10**4


def test_without_polish_the_descents_run_within_the_iterations():
    result = differential_evolution(rosen, box(4), maxiter=15, polish=False, rng=0)
    assert result.fun < 1e-10
    assert result.nfev <= 16 * 15 * 4


def test_finite_differences_come_in_batches():
    result = differential_evolution(bowl, box(30), (), "auto", vectorized=True, target=1e-12, rng=0)
    assert result.success
    assert result.nfev < 10


@pytest.mark.parametrize("objective", [bowl, rastrigin])
def test_a_budget_is_spent_in_full(objective):
    result = differential_evolution(objective, box(2), maxfev=5000, rng=0)
    assert result.npoints == 5000
    assert result.fun < 1e-12


def test_spare_budget_finds_a_narrow_basin_beside_a_broad_one():
    def two_basins(x):
        return min(1 + 0.01 * x @ x, 0.2 * ((x - 3.5) ** 2).sum())

    values = [differential_evolution(two_basins, box(5), maxfev=5000, rng=n).fun for n in range(4)]
    assert max(values) < 1e-10


def test_restarts_that_disagree_are_no_success():
    def scrambled(x):
        cell = np.floor(x * 20)
        return float(
            np.sin(cell @ [12.9, 78.2, 37.7]) * 4e4 % 1 + ((x * 20 - cell - 0.5) ** 2).sum()
        )

    results = [differential_evolution(scrambled, box(3), maxiter=250, rng=n) for n in range(3)]
    assert not any(result.success for result in results)


def first_points(objective, bounds, count=600):
    watched = Watched(objective)
    differential_evolution(watched, bounds, maxfev=count, rng=0)
    return watched.points


def test_the_units_of_the_objective_change_no_point():
    scaled = first_points(lambda x: 2.0**-40 * rosen(x), box(3))
    np.testing.assert_array_equal(scaled[:500], first_points(rosen, box(3))[:500])


@seeds
def test_the_units_of_the_variables_do_not_matter(seed):
    units = np.logspace(-9, 2, 4)
    bounds = np.outer(units, [-5, 5])
    scaled = differential_evolution(lambda x: rosen(x / units), bounds, target=1e-10, rng=seed)
    plain = differential_evolution(rosen, box(4), target=1e-10, rng=seed)
    assert scaled.fun <= 1e-10
    assert scaled.npoints < 2 * plain.npoints


def test_the_origin_and_the_centre_are_no_special_places():
    def points(centre):
        low = -5 if centre > -5 else centre - 1
        bounds = [(low, low + 10)] * 4
        runs = [
            differential_evolution(
                lambda x: np.abs(x - centre).sum(), bounds, target=1e-6, rng=seed
            )
            for seed in range(4)
        ]
        assert all(run.fun <= 1e-6 for run in runs)
        return np.mean([run.npoints for run in runs])

    assert 3 * points(0) > max(points(3.1), points(-1e3))


MIXER = np.random.default_rng(1).normal(size=(6, 6))
WHOLE = np.array([3, -7, 12, 0, -15, 8])
AWKWARD = {
    "integers": (lambda x: ((MIXER @ (x - WHOLE)) ** 2).sum(), 0, {"integrality": True}),
    "mixed": (
        lambda x: ((MIXER @ (x - WHOLE)) ** 2).sum(),
        0,
        {"integrality": [1, 0] * 3, "target": 1e-7},
    ),
    "steps": (lambda x: (np.floor(x - 1.3) ** 2).sum(), 0, {}),
    "jumps": (lambda x: bowl(x) + 5 * (x[0] < 1.5), 0.25, {}),
    "kinks": (lambda x: np.abs(MIXER @ (x - 1)).sum(), 0, {}),
    "on a bound": (lambda x: ((x - [22, -23, 1, 2, 20, 0]) ** 2).sum(), 13, {}),
    "unused variables": (lambda x: rosen(x[:2]), 0, {}),
    "holes": (lambda x: np.nan if np.sin(3 * x.sum()) > 0.5 else bowl(x), 0, {}),
}


@pytest.mark.parametrize(("objective", "least", "options"), AWKWARD.values(), ids=AWKWARD)
def test_an_awkward_problem_is_solved_with_the_defaults(objective, least, options):
    result = differential_evolution(objective, [(-20, 20)] * 6, rng=0, **options)
    assert result.fun == pytest.approx(least, abs=1e-6)
    assert result.success


@seeds
def test_a_needle_in_a_nearly_flat_field_is_not_given_up_early(seed):
    def easom(x):
        return -np.cos(x).prod() * np.exp(-((x - np.pi) ** 2).sum())

    assert differential_evolution(easom, [(-100, 100)] * 2, rng=seed).fun == pytest.approx(-1)


def test_a_start_on_one_line_stops_nothing():
    line = np.outer(np.linspace(-4, 4, 12), [1, 0, 0])
    assert differential_evolution(rosen, box(3), init=line, maxfev=3000, rng=0).fun < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"maxfev": 10**6}, {"x0": np.zeros(1000)}], ids=["default", "budget", "origin"]
)
def test_a_sphere_in_a_thousand_variables(options):
    shift = np.random.default_rng(0).uniform(-4, 4, 1000)
    result = differential_evolution(
        lambda x: bowl(x - shift), box(1000), target=1e-6, rng=0, **options
    )
    assert result.fun <= 1e-6
    assert result.npoints < 20_000
