import math
import pickle
import random
import sys

import ioh
import numpy as np
import pytest
from optproblems import cec2005
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from skde.benchmark import Problem, get_problem

# The value at (1/2, -3/2, 2), worked out from each definition.
POINT = [0.5, -1.5, 2.0]
SQUARES = 0.25 + 2.25 + 4
KNOWN = {
    "sphere": SQUARES,
    "weighted_sphere": 0.25 + 2 * 2.25 + 3 * 4,
    "quartic": 0.0625 + 2 * 5.0625 + 3 * 16,
    "noisy_quartic": 0.0625 + 2 * 5.0625 + 3 * 16,
    "elliptic": 0.25 + 1e3 * 2.25 + 1e6 * 4,
    "step": 1 + 1 + 4,
    "schwefel_1_2": 0.25 + 1 + 1,
    "schwefel_2_21": 2,
    "schwefel_2_22": 4 + 1.5,
    "schwefel_2_26": 3 * 418.98288727243369 - sum(x * math.sin(abs(x) ** 0.5) for x in POINT),
    "rosenbrock": 100 * 1.75**2 + 0.25 + 100 * 0.25**2 + 6.25,
    "griewank": SQUARES / 4000 - math.cos(0.5) * math.cos(1.5 / 2**0.5) * math.cos(2 / 3**0.5) + 1,
    "ackley": 20 + math.e - 20 * math.exp(-0.2 * (SQUARES / 3) ** 0.5) - math.exp(-1 / 3),
    "rastrigin": SQUARES + 20 + 20,
    "noncontinuous_rastrigin": SQUARES + 20 + 20,
    "weierstrass": 2 * 2 * (2 - 0.5**20),
    "penalized_1": math.pi / 3 * (
        10 * math.sin(1.375 * math.pi) ** 2
        + 0.375**2 * (1 + 10 * math.sin(0.875 * math.pi) ** 2)
        + 0.125**2 * 6
        + 0.75**2
    ),
    "penalized_2": 0.1 * (1 + 0.25 * 2 + 6.25 + 1),
}  # fmt: skip
FORMS = ["", "shifted_", "rotated_", "shifted_rotated_"]


def random_points(problem, count):
    return np.random.default_rng(0).uniform(*problem.bounds.T, (count, problem.dimension))


@pytest.mark.parametrize("name", KNOWN)
def test_value_at_a_known_point(name):
    assert get_problem(name, 3)(POINT) == pytest.approx(
        KNOWN[name], rel=1e-6 if name == "weierstrass" else 1e-12
    )


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("noncontinuous_rastrigin", [0.25, -1.25, 0.9], 10.0625 + 22.25 + 1),
        ("penalized_1", [-13, -1], math.pi / 2 * 9 + 100 * 3**4),
        ("penalized_2", [1, 7], 0.1 * 36 + 100 * 2**4),
    ],
)
def test_roundings_and_walls(name, point, value):
    assert get_problem(name, len(point))(point) == pytest.approx(value)


def test_rounding_gives_no_error_below_zero():
    problem = get_problem("schwefel_2_26", 2)
    near = problem.solution + np.random.default_rng(0).normal(0, 1e-7, (1000, 2))
    assert problem(near.T).min() == 0


def test_weierstrass_equals_its_series():
    problem = get_problem("weierstrass", 5)
    points, k = random_points(problem, 200), np.arange(21)
    terms = np.cos(2 * np.pi * 3.0**k * (points[..., np.newaxis] + 0.5)) - np.cos(np.pi * 3.0**k)
    np.testing.assert_allclose(problem(points.T), (terms @ 0.5**k).sum(axis=1), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.parametrize("dimension", [1, 7])
def test_optimum_is_lowest_and_columns_equal_single_points(name, form, dimension):
    problem = get_problem(form + name, dimension)
    points = random_points(problem, 7)
    assert problem(problem.solution) == pytest.approx(0, abs=1e-11)
    assert problem(random_points(problem, 500).T).min() >= 0
    np.testing.assert_allclose(problem(points.T), [problem(x) for x in points], rtol=1e-9)


@pytest.mark.parametrize("name", KNOWN)
def test_a_shift_moves_the_function_within_the_inner_box(name):
    plain, shifted = get_problem(name, 3), get_problem(f"shifted_{name}", 3)
    moved = POINT - plain.solution + shifted.solution + 1e-9  # off the steps' edges
    assert shifted(moved) == pytest.approx(plain(np.add(POINT, 1e-9)), rel=1e-4)
    assert 0 < np.abs(shifted.solution).max() <= 0.8 * shifted.bounds[0, 1]


def test_a_rotation_keeps_lengths_and_mixes_variables():
    assert get_problem("rotated_sphere", 3)(POINT) == pytest.approx(SQUARES)
    assert get_problem("rotated_elliptic", 3)([1, 0, 0]) > 10


def test_instances_differ_and_repeat():
    first, again, second = (get_problem("Shifted-Rotated-Ackley", 3, i)(POINT) for i in (1, 1, 2))
    assert first == again != second


@pytest.mark.parametrize("dimension", [2, 10, 30, 50])
@pytest.mark.parametrize("number", range(1, 15))
def test_cec2005_equals_optproblems(number, dimension, monkeypatch):
    monkeypatch.setattr(random, "gauss", lambda *_: 0)
    problem = get_problem(f"cec2005_f{number}", dimension)
    official = getattr(cec2005, f"F{number}")(dimension)
    points = random_points(problem, 4)
    expected = [official.objective_function(list(x)) - official.bias for x in points]
    np.testing.assert_allclose(problem(points.T), expected, rtol=1e-9)
    assert problem(problem.solution) == pytest.approx(0, abs=1e-12)
    assert np.array_equal(problem.solution.clip(*problem.bounds.T), problem.solution)
    if number != 7:
        assert problem.bounds.T.tolist() == [official.min_bounds, official.max_bounds]


def test_noise_has_the_published_form():
    values, rng = np.full(20_000, 2.0), np.random.default_rng(0)
    scaled = get_problem("cec2005_f4", 2).noise(values, rng)
    assert scaled.min() >= 2
    assert scaled.mean() == pytest.approx(2 * (1 + 0.4 * math.sqrt(2 / math.pi)), rel=0.01)
    added = get_problem("noisy_quartic").noise(values, rng)
    assert [added.min(), added.max()] == pytest.approx([2, 3], abs=0.01)


@pytest.mark.parametrize("number", range(1, 25))
def test_bbob_equals_ioh_and_can_be_sent_to_a_worker(number):
    problem = pickle.loads(pickle.dumps(get_problem(f"bbob_f{number}", 3, instance=2)))
    assert (
        problem(POINT) == problem(np.transpose([POINT]))[0] == ioh.get_problem(number, 2, 3)(POINT)
    )
    assert problem(problem.solution) == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rastrign"], "Did you mean rastrigin"),
        (["sphere", 0], "dimension"),
        (["sphere", 10**6], "dimension"),
        (["shifted_rotated_sphere", 1001], "dimension.*1000"),
        (["bbob_f10", 1001], "dimension.*1000"),
        (["sphere", 2, 0], "instance"),
        (["cec2005_f3", 7], "2, 10, 30 or 50"),
        (["cec2005_f1", 101], "2 to 100"),
        (["bbob_f1", 1], "at least 2"),
    ],
)
def test_bad_names_and_sizes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        get_problem(*arguments)


def test_a_missing_package_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "optproblems.cec2005", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[benchmark\]"'):
        get_problem("cec2005_f1")


@pytest.mark.parametrize(
    "bounds", [np.array([[0, 1], [2, 3]]), zip([0, 2], [1, 3]), Bounds([0, 2], [1, 3])]
)
def test_ordinary_forms_of_bounds(bounds):
    assert Problem("p", sum, bounds).bounds.tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [(1, 0)]}, "bounds"),
        ({"bounds": [(0, np.inf)]}, "bounds"),
        ({"bounds": []}, "bounds"),
        ({"function": 3}, "not callable"),
        ({"threshold": 0}, "threshold"),
        ({"optimum": np.nan}, "optimum"),
        ({"constraints": [{"type": "eq"}]}, "NonlinearConstraint"),
    ],
)
def test_a_bad_problem_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(**{"name": "p", "function": sum, "bounds": [(0, 1)]} | changes)


def test_violation_allows_the_band_of_an_equality_and_no_nan():
    constraints = [
        LinearConstraint([[1, 1]], 1, 1),
        NonlinearConstraint(lambda x: x[0] if x[0] >= 0 else np.nan, 0, 0.75),
    ]
    problem = Problem("p", sum, [(-1, 2)] * 2, constraints=constraints, eq_tol=0.1)
    found = problem.violation([[0.5, 0.55], [0.5, 0.8], [1, 0], [-1, 2]])
    assert found == pytest.approx([0, 0.2, 0.25, np.inf])
