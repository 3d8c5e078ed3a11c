"""The argument ``jac``."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize, rosen, rosen_der
from support.longruns import Recorder, assert_same

import skde
from skde import Choice, Permutation, Range

BOX = [(-5, 5)] * 4


def solve(func=rosen, bounds=BOX, jac=rosen_der, **options):
    return skde.differential_evolution(func, bounds, jac=jac, **{"rng": 0} | options)


def descend(func, jac, start, bounds, **options):
    return solve(func, bounds, jac, strategy="rand1bin", maxiter=0, init=[start] * 5, **options)


def both(x):
    return rosen(x), rosen_der(x)


@pytest.mark.parametrize("size", [10, 100])
def test_a_descent_costs_about_what_l_bfgs_b_does(size):
    rng = np.random.default_rng(0)
    axes, centre = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(-6, 6, size)
    hessian = axes * np.logspace(0, 3, size) @ axes.T

    def bowl(x):
        return (x - centre) @ hessian @ (x - centre) / 2, hessian @ (x - centre)

    start, bounds = rng.uniform(-3, 3, size), [(-5, 5)] * size
    theirs = minimize(bowl, start, jac=True, bounds=bounds, method="L-BFGS-B")
    ours = descend(bowl, True, start, bounds)
    assert ours.fun <= theirs.fun + 1e-9 and ours.nfev < 2 * theirs.nfev + 20
    np.testing.assert_allclose(ours.jac, bowl(ours.x)[1], atol=1e-4)


def test_both_forms_give_the_same_run_and_count_their_calls():
    objective, gradient = Recorder(rosen), []
    result = solve(objective, jac=lambda x: gradient.append(x) or rosen_der(x))
    assert result.success and result.fun < 1e-12
    assert (result.nfev, result.njev) == (len(objective.values), len(gradient))
    assert solve(target=1e-10).nfev < solve(jac=None, target=1e-10).nfev
    assert_same(solve(both, jac=True), result)


@pytest.mark.parametrize(
    "options",
    [
        {"vectorized": True, "updating": "deferred"},
        {"workers": "threads", "updating": "deferred"},
        {"workers": "threads", "updating": "async"},
        {"batch_size": 8},
        {"timeout": 30},
        {"strategy": "jade", "maxiter": 5},
        {"bounds": [(0.01, 100)] * 4, "log_scale": True},
        {"bounds": None, "x0": [0, 0, 0, 0]},
        {"bounds": [(-5, 5), (1, 1), (-5, 5), (-5, 5)], "integrality": [0, 0, 0, 1]},
    ],
    ids=str,
)
@pytest.mark.parametrize("paired", [False, True])
def test_it_goes_with_the_other_options(options, paired):
    def value(x, centre):
        return np.sum((x.T - centre) ** 2 + (x.T - centre) ** 4, axis=-1)

    def gradient(x, centre):
        return 2 * (x - centre) + 4 * (x - centre) ** 3

    func = (lambda x, centre: (value(x, centre), gradient(x, centre))) if paired else value
    with ThreadPoolExecutor(3) as threads:
        options = options | ({"workers": threads} if "workers" in options else {})
        result = solve(func, jac=paired or gradient, args=(1,), **{"maxfev": 600} | options)
    assert result.x == pytest.approx(np.ones(4), abs=1e-6) and result.njev > 5


@pytest.mark.parametrize("as_dict", [False, True])
def test_named_variables(as_dict):
    def value(p):
        return (np.log(p["rate"]) - 1) ** 2 + (p["size"] - 2) ** 2 + (p["kind"] == "b")

    def gradient(p):
        slopes = {"size": 2 * (p["size"] - 2), "rate": 2 * (np.log(p["rate"]) - 1) / p["rate"]}
        return slopes if as_dict else [np.nan, slopes["rate"], slopes["size"]]

    space = {"kind": Choice(["a", "b"]), "rate": Range(1e-3, 1e3, log=True), "size": (0, 9)}
    result = solve(value, space, gradient, maxfev=300)
    assert result.x == {"kind": "a", "rate": pytest.approx(np.e), "size": pytest.approx(2)}
    assert result.njev > 5


@pytest.mark.parametrize("vectorized", [False, True])
def test_arrays_beside_an_order(vectorized):
    def paired(p):
        gaps = (np.transpose(p["w"]) - [1, 2, 3]).T
        return (gaps**2).sum(axis=0) + np.asarray(p["order"])[0], {"w": 2 * gaps}

    space = {"order": Permutation(range(3)), "w": Range(-5, 5, size=3)}
    result = solve(paired, space, True, maxfev=300, vectorized=vectorized, updating="deferred")
    assert result.x["w"] == pytest.approx([1, 2, 3]) and result.njev > 3
    with pytest.raises(ValueError, match=r"gradient's 'w' must be numbers of shape \(3,\)"):
        solve(lambda p: (0.0, {"v": 0}), space, True)


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.ones(30), ub=3),
        LinearConstraint(np.ones(30), 3, 3),
        NonlinearConstraint(lambda x: x @ x, 0, 4),
        NonlinearConstraint(lambda x: x @ x, 4, 4),
    ],
)
def test_under_constraints_func_is_not_differenced(constraint):
    weights = np.linspace(1, 9, 30)
    problem = lambda x: weights @ (x - 1) ** 2, lambda x: 2 * weights * (x - 1)
    options = {"start": np.full(30, 0.05), "bounds": [(-5, 5)] * 30, "constraints": constraint}
    result, plain = descend(*problem, **options), descend(problem[0], None, **options)
    assert result.maxcv == 0 and result.fun == pytest.approx(plain.fun, rel=1e-8)
    assert result.nfev < plain.nfev / 4


WRONG = {
    "sign": lambda x: -rosen_der(x),
    "factor": lambda x: 2 * rosen_der(x),
    "zero": np.zeros_like,
    "one entry": lambda x: rosen_der(x) * [1, 1, 0, 1],
    "offset": lambda x: rosen_der(x) + np.array([0, 0.01, 0, 0]),
    "order": lambda x: rosen_der(x)[::-1],
}


@pytest.mark.parametrize("fault", WRONG)
@pytest.mark.parametrize("options", [{}, {"strategy": "jade", "maxiter": 20}], ids=str)
def test_a_wrong_gradient_is_noticed_and_does_no_harm(fault, options):
    with pytest.warns(UserWarning, match=r"jac disagrees with func in x\[\d\]") as caught:
        result = solve(jac=WRONG[fault], **options)
    assert len(caught) == 1 and "jac disagrees" in result.message
    assert result.fun < 1e-10


@pytest.mark.parametrize(
    ("func", "jac"),
    [
        (lambda x: np.abs(x).sum() + (x - 0.3) @ (x - 0.3), lambda x: np.sign(x) + 2 * (x - 0.3)),
        (lambda x: np.float32(rosen(x)), lambda x: rosen_der(x).astype(np.float32)),
        (lambda x: float(f"{rosen(x) + 1:.6g}"), rosen_der),
        (lambda x: rosen(x) + 1e9, rosen_der),
        (lambda x: rosen(x) if x[0] > -1 else np.nan, rosen_der),
        (rosen, lambda x: rosen_der(x) if x[0] > 0.5 else np.full(4, np.nan)),
    ],
    ids=["kinks", "single", "printed", "offset", "failures", "gaps"],
)
def test_a_right_gradient_of_a_rough_function_draws_no_warning(func, jac):
    result = solve(func, jac=jac, x0=np.zeros(4), maxfev=1200)
    assert result.fun <= min(func(np.zeros(4)), func(np.ones(4))) + 1e-4
    assert "jac" not in result.message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"jac": lambda x: x[:3]}, r"shape \(4,\)"),
        ({"jac": lambda x: np.outer(x, x)}, r"shape \(4,\)"),
        ({"jac": lambda x: None}, r"shape \(4,\)"),
        ({"jac": True}, r"return \(value, gradient\)"),
        ({"jac": "2-point"}, "a function, True or None"),
        ({"residuals": True}, "cannot go with residuals"),
        ({"constraints": "returned"}, "cannot go with constraints"),
    ],
)
def test_a_fault_of_form_is_a_quick_error(options, cause):
    objective = Recorder(rosen)
    with pytest.raises((TypeError, ValueError, RuntimeError), match=cause):
        solve(objective, strategy="rand1bin", **options)
    assert len(objective.values) <= 1


@pytest.mark.filterwarnings("ignore:jac disagrees")
@pytest.mark.parametrize("jac", [rosen_der, WRONG["offset"]])
@pytest.mark.parametrize("options", [{"maxfev": 250}, {"strategy": "jade", "maxiter": 0}], ids=str)
def test_a_run_resumes_exactly(jac, options, path):
    whole = solve(jac=jac, **options)
    objective = Recorder(rosen)
    for objective.fail_at in (1, whole.nfev // 2, whole.nfev - 9):
        with pytest.raises(KeyboardInterrupt):
            solve(objective, jac=jac, checkpoint=path, **options)
    objective.fail_at = None
    resumed = solve(objective, jac=jac, checkpoint=path, **options)
    assert_same(resumed, whole)
    assert (len(objective.values), resumed.njev) == (whole.nfev, whole.njev)


@pytest.mark.parametrize(("fun", "jac"), [(rosen, rosen_der), (both, True)])
def test_minimize_passes_its_gradient_on(fun, jac):
    result = minimize(fun, np.zeros(4), jac=jac, method=skde.minimize_method, options={"rng": 0})
    assert result.success and result.fun < 1e-12 and result.njev > result.nfev / 4
