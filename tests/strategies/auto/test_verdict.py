"""What `auto` calls a success, and what it makes of guesses and loose bounds."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit, minimize, rosen
from scipy.special import gammaln
from support.solver import Watched, bowl, box, rastrigin

from skde import Optimizer, differential_evolution

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # models overflow far out
seeds = pytest.mark.parametrize("seed", range(3))
TIME = np.linspace(0, 500, 60)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


SIGNAL = np.random.default_rng(0).normal(decay(TIME, 3, 0.01, 0.5), 0.05)
FITTED = curve_fit(decay, TIME, SIGNAL, [2, 0.02, 0])[0]


def misfit(p):
    return decay(TIME, *p) - SIGNAL


@seeds
@pytest.mark.parametrize("rates", [(0, 1e4), (0, 1e6), (1e-4, 1e4)])
def test_agreement_on_a_plateau_is_no_evidence(rates, seed):
    result = differential_evolution(misfit, [(0, 10), rates, (-5, 5)], residuals=True, rng=seed)
    assert result.x == pytest.approx(FITTED, rel=1e-4)
    assert result.success
    assert result.npoints < 1500


@seeds
def test_a_plateau_does_not_mislead_a_plain_sum_of_squares(seed):
    bounds = [(0, 10), (0, 1e6), (-5, 5)]
    result = differential_evolution(lambda p: misfit(p) @ misfit(p), bounds, rng=seed)
    assert result.x == pytest.approx(FITTED, rel=1e-3)


def test_a_guess_gets_the_first_descent_even_if_the_plateau_is_lower():
    bounds, guess = [(0, 10), (0, 1e5), (-5, 5)], [9, 0.02, 4]
    result = differential_evolution(misfit, bounds, x0=guess, residuals=True, maxfev=70, rng=0)
    assert result.x == pytest.approx(FITTED, rel=1e-3)


def test_a_guess_is_followed_where_nearly_all_the_box_overflows():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 6))])
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(design @ np.linspace(1, -0.5, 7))))

    def nll(p):
        mean, size = np.exp(design @ p[:7]), np.exp(p[7])
        shape = gammaln(counts + size) - gammaln(size) + size * np.log(size / (size + mean))
        return -np.sum(shape + counts * np.log(mean / (size + mean)))

    result = differential_evolution(nll, [(-1e6, 1e6)] * 8, x0=np.zeros(8), maxfev=600, rng=0)
    assert result.fun <= minimize(nll, np.zeros(8)).fun + 1e-4


@seeds
def test_under_noise_the_answer_is_no_worse_than_a_good_guess(seed):
    rng = np.random.default_rng(seed)
    guess = 1 + 0.1 * rng.standard_normal(20)
    result = differential_evolution(
        lambda x: bowl(x) + 1e-3 * rng.standard_normal(), box(20), x0=guess, maxfev=500, rng=seed
    )
    assert bowl(result.x) <= bowl(guess)


@pytest.mark.parametrize("seed", range(6))
def test_a_minimum_on_a_bound_earns_a_look_at_the_other_end(seed):
    t = np.linspace(0, 5, 50)

    def residuals(p):
        return p[0] * np.sin(3 * t + p[1]) - 2 * np.sin(3 * t + 6.1)

    options = {"x0": [1, 0.5], "residuals": True, "maxfev": 60, "rng": seed}
    result = differential_evolution(residuals, [(0, 5), (0, 2 * np.pi)], **options)
    assert result.x == pytest.approx([2, 6.1], abs=1e-3)


@seeds
def test_two_arcs_of_an_impedance_are_not_left_swapped(seed):
    s = 2j * np.pi * np.logspace(-1, 5, 40)

    def impedance(p):
        return p[0] + p[1] / (1 + p[1] * p[2] * s ** p[3]) + p[4] / (1 + p[4] * p[5] * s) + p[6] * s

    data = impedance([10, 200, 1e-3, 0.8, 50, 1e-6, 1e-6])
    bounds = [(0.1, 1e4), (1, 1e4), (1e-8, 1), (0.5, 1), (1, 1e4), (1e-8, 1), (1e-9, 1e-3)]
    noise = 0.003 * np.random.default_rng(0).standard_normal(40)
    result = differential_evolution(
        lambda p: impedance(p) / data - 1 + noise,
        bounds,
        log_scale=[1, 1, 1, 0, 1, 1, 1],
        residuals=True,
        rng=seed,
    )
    assert result.fun <= noise @ noise


def test_values_within_their_roughness_are_equal_so_the_run_stops_soon():
    times = np.linspace(0.5, 8, 8)

    def amounts(rates):
        def change(_, y):
            return [-rates[0] * y[0], rates[0] * y[0] - rates[1] * y[1]]

        return solve_ivp(change, (0, 8), [1, 0], t_eval=times).y.ravel()

    data = amounts([0.9, 0.3]) + 0.01 * np.random.default_rng(0).standard_normal(16)
    result = differential_evolution(
        lambda p: amounts(p) - data, [(0, 3)] * 2, residuals=True, rng=0
    )
    assert result.success
    assert result.npoints < 500


@seeds
def test_a_convex_function_with_kinks_has_one_minimum(seed):
    result = differential_evolution(lambda x: np.abs(x - 1.3).max(), box(3), rng=seed)
    assert result.success
    assert len(result.minima.fun) == 1


def test_a_tiny_budget_in_batches_is_as_good_as_screened():
    def loss(strategy):
        optimizer = Optimizer(box(4), strategy, batch_size=8, maxfev=96, rng=0)
        while not optimizer.done:
            optimizer.tell(bowl(optimizer.ask().round(2).T))
        return optimizer.result.fun

    assert loss("auto") <= loss("screened") < 0.01


def test_a_descent_that_never_ends_cannot_starve_the_populations():
    optimizer, spent = Optimizer(box(30), maxfev=6000, rng=0), {}
    while not optimizer.done:
        points = optimizer.ask()
        spent[optimizer.phase] = spent.get(optimizer.phase, 0) + len(points)
        optimizer.tell(rosen(points.T))
    assert spent["evolve"] > 50


def test_the_message_gives_the_evidence_and_names_variables():
    def objective(p):
        return rosen([p["a"], p["b"]]) + (p["edge"] - 9) ** 2

    space = dict.fromkeys(["a", "b", "edge", "unused"], (-5, 5))
    result = differential_evolution(objective, space, rng=0)
    assert result.success
    assert "searches ended at the best value" in result.message
    assert "No effect here: unused." in result.message
    assert "On a bound: edge (upper)." in result.message


def test_a_simple_mixed_integer_problem_is_confirmed_soon():
    result = differential_evolution(bowl, box(3), integrality=[1, 0, 0], rng=0)
    assert result.success
    assert result.npoints < 5000


def test_a_scan_confirms_the_minimum_of_independent_variables():
    result = differential_evolution(rastrigin, box(5), rng=0)
    assert result.success
    assert result.fun < 1e-9
    assert "act independently" in result.message


def test_a_descent_cuts_across_a_curved_constraint():
    def simulate(x):
        return x.sum(), [x @ (np.logspace(0, 2, 10) * x) - 1]

    result = differential_evolution(simulate, box(10), constraints="returned", maxfev=700, rng=0)
    assert result.fun == pytest.approx(-np.sqrt(np.sum(1 / np.logspace(0, 2, 10))), rel=1e-4)


def test_an_equality_costs_a_descent_few_extra_calls():
    radius = Watched(lambda x: x @ x)
    on_sphere = NonlinearConstraint(radius, 4, 4)
    result = differential_evolution(bowl, box(6), constraints=on_sphere, target=0.20205, rng=0)
    assert result.success
    assert len(radius.calls) < 250


def test_a_rounded_fit_under_a_constraint_lists_no_slope_as_a_minimum():
    def residuals(x):
        return [float(f"{x[0] - 4:.6g}"), 0.1]

    limit = LinearConstraint([1], ub=4.9)
    result = differential_evolution(
        residuals, [(0, 5)], residuals=True, constraints=limit, maxfev=400, rng=0
    )
    assert result.minima.x[:, 0] == pytest.approx(4, abs=1e-2)
