import moocore
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import NonlinearConstraint

import skde
from skde.benchmark import Problem, Results, Solver, compare, plot_front

BOX = [(-1, 3), (-1, 1)]


def two_bowls(x):
    return np.array([x @ x, (x[0] - 2) ** 2 + x[1] ** 2])


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("returned", [False, True])
@pytest.mark.parametrize("solver", ["auto", "random", Solver("pymoo_nsga2", pop_size=20)])
def test_a_run_is_worth_the_hypervolume_of_its_feasible_points(solver, returned, tmp_path):
    seen = []

    def watched(x):
        seen.append(x)
        return two_bowls(x)

    limit = NonlinearConstraint(lambda x: x[0], 0.5, np.inf)
    problem = Problem("two", watched, BOX, constraints=limit, reference=[4, 4])
    compare(problem, solver, returned=returned, budget=100, runs=1, out=tmp_path)
    (run,) = Results.load(tmp_path).runs
    feasible = [two_bowls(x) for x in seen if x[0] >= 0.5]
    assert run.value == pytest.approx(-moocore.hypervolume(feasible, ref=[4, 4]))
    front = run.front.reshape(-1, 2)
    assert run.returned_value == pytest.approx(-moocore.hypervolume(front, ref=[4, 4]))
    assert run.value <= run.returned_value < 0


def test_many_objectives_get_a_close_estimate():
    problem = Problem("six", lambda x: x * 10.0 ** np.arange(6), [(0, 1)] * 6, reference=[1e5] * 6)
    (run,) = compare(problem, "random", budget=30, runs=1).runs
    exact = moocore.hypervolume(run.front.reshape(-1, 6), ref=problem.reference)
    assert -run.value == pytest.approx(exact, rel=0.03)


def test_a_comparison_ranks_and_draws_its_fronts(ax):
    results = compare("zdt1", ["random", "jade"], dimension=3, budget=600, runs=1)
    best, worst = results.summary()
    assert best["solver"] == "jade"
    assert best["reached"] >= best["returned"] > worst["returned"]
    for line, run in zip(plot_front(results, ax=ax).lines, results.runs, strict=True):
        assert line.get_xydata().ravel().tolist() == run.front.tolist()


def test_two_objectives_are_drawn_as_points(ax):
    front = skde.pareto_front(two_bowls, BOX, maxfev=100, rng=0)
    plot_front(front, ax=ax, names=["cost", "weight"])
    assert np.array_equal(ax.lines[0].get_xydata(), front.fun)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost", "weight")


def test_more_objectives_each_have_their_own_scale(ax):
    plot_front({"a": [[0, 50, 7], [2, 10, 7]], "b": [[1, 20, 7], [np.nan, 0, 0]]}, ax=ax)
    heights = [line.get_ydata().tolist() for line in ax.lines if len(line.get_ydata())]
    assert heights == [[0, 1, 0], [1, 0, 0], [0.5, 0.25, 0]]


@pytest.mark.parametrize(
    ("source", "names", "message"),
    [
        ([1, 2, 3], None, "a row for each point"),
        ([[1, 2]], ["one"], "2 objectives, but 1 names"),
        ({"a": [[1, 2]], "b": [[1, 2, 3]]}, None, "one number of objectives"),
    ],
)
def test_what_is_no_front_is_not_drawn(source, names, message, ax):
    with pytest.raises(ValueError, match=message):
        plot_front(source, ax=ax, names=names)


@pytest.mark.parametrize(
    ("problem", "solver", "message"),
    [
        ("zdt1", "scipy", "needs a single value"),
        ("sphere", "pymoo_gde3", "needs several objectives"),
        (Problem("p", two_bowls, BOX, reference=[1, 1, 1]), "random", "3 objectives.*returned 2"),
        (Problem("p", two_bowls, BOX), "random", "or a reference point"),
    ],
)
def test_a_solver_and_a_problem_that_do_not_match_are_named(problem, solver, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(problem, solver, budget=10, runs=1)
