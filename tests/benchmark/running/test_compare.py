import sys

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support.benchmark import outcomes

import skde
from skde.benchmark import Problem, Solver, compare, get_problem, measure_overhead
from skde.strategies import NMSIDE, Classic

TARGETS = np.logspace(2, -8, 51)
BOX = [(-5, 5)] * 2


class Spy:
    """A bowl with its minimum of 3 at (1, 1), which keeps every value that it gave."""

    def __init__(self):
        self.values = []

    def __call__(self, x):
        values = 3 + ((x - 1) ** 2).sum(axis=0)
        self.values.extend(np.atleast_1d(values))
        return values


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    "solver",
    [
        "auto",
        "ede",
        "best1bin",
        "scipy",
        "scipy-restarts",
        "random",
        "minion_jSO",
        "minion_rcmaes",
        "biteopt",
    ],
)
def test_scores_follow_from_the_values_that_the_function_gave(solver, vectorized):
    spy, budget = Spy(), 457
    problem = Problem("bowl", spy, BOX, vectorized=vectorized, optimum=3)
    results = compare(problem, solver, budget=budget, runs=1)
    (run,), (summary,) = results.runs, results.summary()
    errors = np.array(spy.values[:budget]) - 3
    hits = [np.argmax(errors <= target) + 1 for target in TARGETS if errors.min() <= target]
    assert run.target_hits.tolist() == hits
    assert run.evaluations == len(errors)
    assert summary["reached"] == pytest.approx(len(hits) / 51)
    area = np.log(budget / np.maximum(hits, 2)).sum() / 51 / np.log(budget / 2)
    assert summary["area"] == pytest.approx(area)
    assert problem(run.x) == run.value


@pytest.mark.parametrize("solver", [Solver("jade", tol=-1), "scipy_restarts", "minion_lshade"])
def test_a_run_ends_at_the_threshold_unless_told_to_go_on(solver):
    options = {"dimension": 2, "budget": "1500D", "runs": 1}
    (early,) = compare("shifted_sphere", solver, **options).runs
    (full,) = compare("shifted_sphere", solver, **options, stop_at_threshold=False).runs
    assert early.error <= 1e-8
    assert early.evaluations_to_threshold == full.evaluations_to_threshold
    assert early.evaluations < full.evaluations == 3000


@pytest.mark.parametrize(
    ("solver", "solve"),
    [("scipy", scipy.optimize.differential_evolution), ("auto", skde.differential_evolution)],
)
def test_with_no_budget_a_solver_is_called_with_its_defaults(solver, solve):
    problem = get_problem("bbob_f3", 2)
    results = compare(problem, solver, budget=None, runs=3)
    direct = [solve(problem, problem.bounds, rng=run.seed) for run in results.runs]
    errors = np.array([result.fun - problem.optimum for result in direct])
    (summary,) = results.summary()
    assert [run.error for run in results.runs] == pytest.approx(errors)
    assert summary["solved"] == np.mean(errors <= 1e-8)
    assert summary["false_successes"] == np.mean((errors > 0.1) & [r.success for r in direct])
    assert summary["evaluations"] == pytest.approx(scipy.stats.gmean([r.nfev for r in direct]))


@pytest.mark.parametrize("options", [{}, {"mutation": 0.6}, {"updating": "deferred"}], ids=str)
def test_the_name_best1bin_is_scipys_algorithm(options):
    problem, plain = get_problem("shifted_rastrigin", 2), Classic(updating="immediate")
    (run,) = compare(problem, Solver("best1bin", maxiter=9, **options), budget=None, runs=1).runs
    direct = skde.differential_evolution(
        problem, problem.bounds, strategy=plain, maxiter=9, rng=run.seed, **options
    )
    assert (direct.strategy, direct.x.tolist()) == ("best1bin", run.x.tolist())


def test_a_success_far_from_the_optimum_is_counted_as_false():
    problem = Problem("offset", lambda x: 1e6 + x @ x, [(-50, 50)] * 4, optimum=1e6)
    results = compare(problem, Solver("scipy", polish=False), budget=None, runs=2)
    assert results.summary()[0]["false_successes"] == 1


def test_generations_and_controls_come_from_the_run():
    solver = Solver("rand1bin", population_size=20, mutation=0.6, recombination=0.8, polish=False)
    (run,) = compare("shifted_sphere", solver, dimension=2, runs=1).runs
    assert run.generations_to_threshold == pytest.approx(run.evaluations_to_threshold / 20, abs=2)
    assert set(run.control_f) == {0.6}
    assert set(run.control_cr) == {0.8}


def test_seeds_are_shared_by_solvers_and_follow_the_first_seed():
    options = {"dimension": 2, "budget": 50}
    both = compare("noisy_quartic", {"a": "jade", "b": "jade"}, runs=2, **options)
    (second,) = compare("noisy_quartic", "jade", runs=1, seed=1, **options).runs
    a, b = ([run.value for run in both.select(solver=name)] for name in "ab")
    assert a == b
    assert a[0] != a[1] == second.value
    assert second.value > get_problem("noisy_quartic", 2)(second.x)


def test_workers_change_nothing_and_take_lambdas():
    problems = [Problem("mine", lambda x: abs(x).sum(), BOX), "bbob_f8"]
    options = {"dimension": 2, "budget": 200, "runs": 2}
    serial, parallel = (compare(problems, "jade", workers=n, **options) for n in (1, 2))
    assert outcomes(serial) == outcomes(parallel)


@pytest.mark.parametrize("solver", ["jade", "scipy_restarts"])
@pytest.mark.parametrize("name", ["g06", "g11"])
def test_constrained_runs_end_at_a_feasible_point_near_the_best_known_value(name, solver):
    (run,), problem = compare(name, solver, runs=1).runs, get_problem(name)
    assert run.budget == 100_000 > run.evaluations
    assert problem.violation(run.x) == 0
    assert run.value == pytest.approx(problem.optimum, rel=1e-4)


@pytest.mark.parametrize("solver", ["scipy_restarts", "random", "jade"])
def test_infeasible_points_use_up_the_budget_and_never_count(solver):
    never = NonlinearConstraint(lambda x: x[0], 6, 7)
    problem = Problem("none", Spy(), BOX, constraints=never, optimum=3)
    results = compare(
        problem,
        Solver(solver, **({"polish": False} if solver == "jade" else {})),
        budget=90,
        runs=1,
    )
    assert (results.runs[0].value, results.runs[0].evaluations) == (np.inf, 90)
    assert results.summary()[0]["solved"] == 0


@pytest.mark.parametrize("solver", ["scipy", "random", Solver("jade", polish=False)])
def test_linear_constraints_and_integers_hold(solver):
    at_least = LinearConstraint([[1, 1]], 4.5, np.inf)
    problem = Problem("mixed", Spy(), BOX, constraints=at_least, integrality=[True, False])
    (run,) = compare(problem, solver, budget=600, runs=1).runs
    assert run.x[0] == 2
    assert 2.5 <= run.x[1] < 3


@pytest.mark.parametrize("solver", ["biteopt", "cma", "minion_arrde"])
def test_a_peer_for_real_numbers_sees_only_integers_within_their_bounds(solver):
    seen = []

    def mixed(x):
        seen.append(x[0])
        return (x[0] - 2.8) ** 2 + (x[1] - 0.25) ** 2 + x[2]

    problem = Problem("mixed", mixed, [(-1.5, 3.5), (0, 5), (1, 1)], integrality=[1, 0, 0])
    (run,) = compare(problem, solver, budget=500, runs=1).runs
    assert set(seen) <= {-1, 0, 1, 2, 3}
    assert run.x == pytest.approx([3, 0.25, 1], abs=0.02)


def test_biteopt_passes_an_exception_on():
    with pytest.raises(ZeroDivisionError):
        compare(Problem("broken", lambda x: 1 / 0, BOX), "biteopt", budget=50, runs=1)


def test_failed_values_and_changed_arguments_do_no_harm():
    def careless(x):
        value = np.nan if x[0] < 0 else (x - 1) @ (x - 1)
        x[:] = 9
        return value

    (run,) = compare(Problem("careless", careless, BOX, optimum=0), "auto", runs=1).runs
    assert run.x == pytest.approx([1, 1], abs=1e-3)


def test_suites_instances_and_labels():
    solvers = [NMSIDE(stagnation=3), "Random", "random"]
    results = compare(
        ["shifted", "shifted_step", "g08"], solvers, instances=[1, 2], budget=5, runs=1
    )
    assert results.solvers == ["nmside", "random"]
    assert len(results.problems) == 19
    assert [run.instance for run in results.select("shifted_step", "random")] == [1, 2]
    assert len(results.select("g08", "random")) == 1


def test_tuning_tasks_run_beside_their_peers():
    results = compare("svm-digits", ["auto", "tpe", "random"], budget=3, runs=1)
    assert [run.evaluations for run in results.runs] == [3, 3, 3]
    assert all(-1 <= row["mean_value"] < 0 for row in results.summary())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solvers": ["jadee"]}, "did you mean jade"),
        ({"solvers": []}, "no solver"),
        ({"solvers": [NMSIDE(), NMSIDE(stagnation=2)]}, "pass a dict"),
        ({"solvers": {"a\nb": "jade"}}, "line of text"),
        ({"solvers": {"a ": "jade"}}, "end with a space"),
        ({"solvers": ["tpe"]}, "tuning tasks only"),
        ({"solvers": ["minion_jso"], "budget": None}, "needs a budget"),
        ({"solvers": ["minion_jso"], "problems": "g06"}, "no constraints"),
        ({"solvers": ["scipy"], "problems": "svm-digits"}, "peers for tuning"),
        ({"problems": "svm-digits", "budget": "5D"}, "number of trials"),
        ({"problems": "spere"}, "Did you mean sphere"),
        ({"problems": []}, "no problem"),
        ({"problems": sum}, r"Problem\(name, function, bounds\)"),
        ({"problems": [Problem("p", sum, BOX), Problem("p", max, BOX)]}, "two problems"),
        ({"problems": Problem("p", lambda x: (1, "info"), BOX)}, "one number"),
        ({"problems": Problem("p", np.sum, BOX, vectorized=True)}, "a value for each column"),
        ({"runs": 10**9}, "runs"),
        ({"budget": "lots"}, "budget"),
        ({"budget": 0}, "budget"),
        ({"runs": 0}, "runs"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"problems": "sphere", "solvers": ["jade"]} | changes)


def test_a_solver_cannot_take_over_the_budget():
    with pytest.raises(ValueError, match="maxfev"):
        Solver("jade", maxfev=10)


def test_a_missing_peer_is_reported_before_any_run(monkeypatch):
    monkeypatch.setitem(sys.modules, "minionpy", None)
    spy = Spy()
    with pytest.raises(ImportError, match="pip install"):
        compare(Problem("bowl", spy, BOX), ["jade", "minion_jso"])
    assert not spy.values


def test_overhead_is_given_for_both_libraries():
    (row,) = measure_overhead(["jade"], repeats=1)
    assert row["call"] == "jade, vectorized"
    assert row["ratio"] == pytest.approx(row["scipy_us"] / row["skde_us"])
