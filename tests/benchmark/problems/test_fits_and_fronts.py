import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem as pymoo_problem

from skde.benchmark import compare, get_problem

NIST = "bennett5 chwirut2 enso eckerle4 gauss3 hahn1 lanczos3 mgh09 mgh10 mgh17 misra1b rat42 rat43"


def random_columns(problem, count=20):
    return np.random.default_rng(0).uniform(*problem.bounds.T, (count, problem.dimension)).T


@pytest.mark.parametrize("name", [*NIST.split(), "peaks4", "peaks6", "peaks8"])
def test_the_certified_parameters_give_the_certified_sum(name):
    problem = get_problem(name)
    assert problem(problem.solution) == pytest.approx(problem.optimum, rel=1e-6)
    assert np.array_equal(problem.solution, problem.solution.clip(*problem.bounds.T))
    columns = random_columns(problem)
    assert problem(columns) == pytest.approx([problem(x) for x in columns.T], nan_ok=True)


def test_the_suites_hold_what_their_names_say():
    def problems(suite):
        return compare(suite, "random", budget=1, runs=1).problems

    assert problems("fits")[:13] == NIST.split()
    assert set(problems("constrained")) - set(problems("inequalities")) == {
        *("g03", "g05", "g11", "g13")
    }


@pytest.mark.parametrize(
    ("name", "theirs", "options"),
    [
        *((f"zdt{number}", f"zdt{number}", {"n_var": 10}) for number in (1, 2, 3, 4)),
        ("dtlz2_m3", "dtlz2", {"n_var": 10, "n_obj": 3}),
        ("tnk", "tnk", {}),
        ("bnh", "bnh", {}),
    ],
)
def test_fronts_equal_pymoos(name, theirs, options):
    problem, other = get_problem(name), pymoo_problem(theirs, **options)
    columns = random_columns(problem, 200)
    objectives, limits = other.evaluate(columns.T, return_values_of=["F", "G"])
    assert pytest.approx(objectives) == problem(columns).T
    assert np.array_equal(problem.violation(columns.T) == 0, (limits <= 0).all(axis=1))


@pytest.mark.parametrize(("name", "volume"), [("zdt1", 1.21 - 1 / 3), ("zdt2", 1.21 - 2 / 3)])
def test_the_optimum_is_the_true_fronts_hypervolume(name, volume):
    assert get_problem(name).optimum == pytest.approx(volume, rel=1e-4)


def test_a_dense_sphere_approaches_the_hypervolume_of_dtlz2():
    problem = get_problem("dtlz2_m3")
    columns = random_columns(problem, 20_000)
    columns[2:] = 0.5
    volume = moocore.hypervolume(problem(columns).T, ref=problem.reference)
    assert 0.99 * problem.optimum < volume < problem.optimum


def test_a_bbob_pair_runs_from_one_optimum_to_the_other():
    problem = get_problem("bbob_f8_f13", 3)
    assert problem(get_problem("bbob_f8", 3, 1).solution) == pytest.approx([0, 1])
    assert problem(get_problem("bbob_f13", 3, 2).solution) == pytest.approx([1, 0])
