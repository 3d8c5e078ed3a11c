"""Spoiled problems, returned constraints, fits and rounds."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support.benchmark import outcomes

from skde.benchmark import Problem, Solver, compare, get_problem
from skde.engine import Batch, Strategy

BOX = [(-5, 5)] * 2
SPOILS = ["digits:3", "float32", "ripple", "relative", "additive", "spikes"]


def bowl(x):
    return 3 + ((x - 1) ** 2).sum(axis=0)


@dataclass(frozen=True)
class Watcher(Strategy):
    """Evaluates random points, and keeps them with what it was told."""

    seen: list = field(default_factory=list)

    def propose(self, run):
        return Batch(run.sample(run.size))

    def select(self, run, trials):
        self.seen.append(trials.copy())


def told(spoil, **more):
    """Return the exact values of some points, and what a solver was told of them."""
    watcher, problem = Watcher(), Problem("bowl", bowl, BOX, vectorized=True, optimum=3, **more)
    solver = Solver(watcher, population_size=1000, polish=False, tol=-1)
    compare(problem, solver, spoil=spoil, budget=3000, runs=1)
    batch = max(watcher.seen, key=len)
    return bowl(batch.points.T), batch


def test_rounding_is_that_of_printing_and_of_single_precision():
    exact, batch = told("digits:3")
    assert batch.values.tolist() == [float(f"{value:.3g}") for value in exact]
    exact, batch = told("float32")
    assert batch.values.tolist() == exact.astype(np.float32).tolist()


def test_a_ripple_has_its_relative_height():
    exact, batch = told("ripple:0.01")
    assert np.abs(batch.values / exact - 1).max() == pytest.approx(0.01, rel=0.01)


def test_noise_has_its_level_and_no_bias():
    exact, batch = told("additive:0.5")
    errors = batch.values - exact
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.5), abs=0.05)
    exact, batch = told("relative")
    ratios = (batch.values - 3) / (exact - 3)
    assert (ratios.mean(), np.log(ratios).std()) == pytest.approx((1, 0.3), abs=0.03)
    exact, batch = told("spikes")
    assert np.mean(np.abs(batch.values - exact) > 0.1) == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("solver", ["auto", "scipy", "cma"])
@pytest.mark.parametrize("spoil", SPOILS)
def test_a_spoiled_run_is_judged_by_the_true_value_of_its_answer(spoil, solver):
    problem = Problem("bowl", bowl, BOX, optimum=3)
    (run,) = compare(problem, solver, spoil=spoil, budget=90, runs=1).runs
    assert run.value == bowl(run.x) == run.curve_values[-1]
    assert run.reached == len(run.target_hits) / 51
    assert run.ends_at == "budget"


def test_the_best_of_many_draws_is_called_lucky():
    flat = Problem("flat", lambda x: 0.0, BOX, optimum=0, spoil="additive")
    results = compare(flat, "random", budget=200, runs=3)
    assert results.summary()[0]["lucky"] == 1
    assert all(run.reported_value < run.value == 0 for run in results.runs)
    assert outcomes(results) == outcomes(compare(flat, "random", budget=200, runs=3))


@pytest.mark.parametrize("solver", ["auto", "scipy", "random", Solver("scipy", batch_size=10)])
def test_one_call_gives_the_value_and_the_constraints(solver):
    calls = []

    def simulate(x):
        calls.append(x)
        return bowl(x), [2 - x[0]]

    problem = Problem("design", simulate, BOX, constraints="returned", optimum=4)
    (run,) = compare(problem, solver, budget=200, runs=1, stop_at_threshold=False).runs
    assert len(calls) <= run.evaluations <= 200
    assert run.value == min(bowl(x) for x in calls if x[0] >= 2)


@pytest.mark.parametrize("returned", [False, True])
def test_constraints_are_rounded_as_loads_against_a_limit(returned):
    limit = NonlinearConstraint(lambda x: 2 - x[0], -np.inf, 0)
    problem = Problem("design", bowl, [(1.9, 2.1), (1, 1)], constraints=limit, optimum=4)
    (run,) = compare(problem, "random", spoil="digits:2", returned=returned, budget=99, runs=1).runs
    assert 1.95 <= run.x[0] < 2


@pytest.mark.parametrize("solver", [Solver("auto", residuals=True), "auto", "least_squares"])
def test_a_fit_is_solved_from_its_residuals_or_their_sum(solver):
    (run,) = compare("rat42", solver, runs=1).runs
    assert run.solved
    assert run.x == pytest.approx(get_problem("rat42").solution, rel=0.01)


@pytest.mark.parametrize("name", ["auto", "jade", "scipy", "cma"])
def test_a_batch_is_charged_in_whole_rounds(name):
    widths = []

    def counted(x):
        widths.append(np.size(x) // 2)
        return bowl(x)

    problem = Problem("bowl", counted, BOX, vectorized=True, optimum=3)
    solver = Solver(name, batch_size=16)
    (run,) = compare(problem, solver, budget=160, runs=1, stop_at_threshold=False).runs
    assert run.evaluations == min(160, 16 * np.ceil(np.divide(widths, 16)).sum())
    assert set(run.target_hits % 16) == {0}


def test_lq_cma_solves_a_quadratic_in_few_points_and_leaves_the_global_seed():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    (run,) = compare(Problem("bowl", bowl, BOX, optimum=3), "lq_cma", runs=1).runs
    assert run.evaluations_to_threshold < 50
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"spoil": "digit"}, "spoil must be one of"),
        ({"spoil": "digits:0"}, "number of digits"),
        ({"spoil": "additive:much"}, "must be a number"),
        ({"spoil": "float32:2"}, "takes no level"),
        ({"spoil": "ripple", "problems": "svm-digits"}, "cannot be spoiled"),
        ({"spoil": "ripple", "problems": Problem("p", sum, BOX, spoil="digits")}, "already"),
        ({"solvers": Solver("auto", residuals=True)}, "no residuals"),
        ({"solvers": "least_squares"}, "needs a fit"),
        ({"solvers": Solver("lq_cma", batch_size=8)}, "no batch_size"),
        ({"solvers": Solver("auto", batch_size=8), "problems": "g06"}, "returned"),
        ({"problems": Problem("p", sum, BOX, constraints="returned")}, "must return"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"problems": "sphere", "solvers": ["jade"]} | changes)
