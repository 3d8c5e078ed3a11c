import pickle
import subprocess
import sys

import cocoex
import minionpy
import numpy as np
import pytest

from skde.benchmark import compare, get_problem


def points_in(problem, count=4):
    points = np.random.default_rng(0).uniform(*problem.bounds.T, (count, problem.dimension))
    return np.where(problem.integrality or False, points.round(), points)


@pytest.mark.parametrize(
    ("name", "dimension"),
    [
        *[("cec2011_f1", 6), ("cec2011_f12", 240), ("cec2019_f2", 16), ("cec2020_f5", 20)],
        *[("cec2022_f12", 20), ("gtoc1", 8), ("tandem24", 18), ("bbob_mixint_f9", 20)],
    ],
)
def test_columns_equal_single_points_also_in_a_worker(name, dimension):
    problem = get_problem(name, 20)
    points, sent = points_in(problem), pickle.loads(pickle.dumps(problem))
    assert problem.dimension == dimension
    assert sent(points.T).tolist() == [problem(x) for x in points]


def test_values_are_those_of_the_packages():
    ours = get_problem("cec2022_f3")
    assert ours(points_in(ours).T).tolist() == minionpy.CEC2022Functions(3, 10)(points_in(ours))
    assert ours.optimum == 600
    ours = get_problem("bbob_mixint_f7", 5, instance=2)
    theirs = cocoex.Suite("bbob-mixint", "", "").get_problem("bbob-mixint_f007_i02_d05")
    assert [ours(x) for x in points_in(ours)] == [theirs(x) for x in points_in(ours)]
    assert ours.integrality == [True] * 4 + [False]


def test_cassini_has_its_best_known_value():
    best = [-789.8117, 158.302027105278, 449.385873819743, 54.7489684339665, 1024.36205846918]
    assert get_problem("cassini1")([*best, 4552.30796805542]) == pytest.approx(4.9307, abs=1e-2)


@pytest.mark.parametrize("name", ["cec2020_f1", "cec2022_f1", "bbob_mixint_f1"])
def test_a_dimension_that_a_suite_lacks_is_refused(name):
    with pytest.raises(ValueError, match="variables, not 7"):
        get_problem(name, 7)


def test_the_held_out_suite_runs():
    results = compare("held_out", "random", budget=20, runs=1)
    assert len(results.problems) == 35
    assert np.isfinite([run.value for run in results.runs]).all()


def test_loading_a_trajectory_leaves_numpys_printing_alone():
    code = "import numpy, skde.benchmark as b; b.get_problem('sagas'); print([numpy.float64(1)])"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"[np.float64(1.0)]"
