"""The calls behind the third release's samples. They are a user's programs: never adapt them."""

import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
from released import calls, calls_2
from scipy.optimize import NonlinearConstraint, minimize
from scipy.stats import uniform
from sklearn.frozen import FrozenEstimator
from support.solver import bowl, box, rastrigin

import skde

SAMPLES = Path(__file__).parents[1] / "samples" / "released-3"
TIME = np.linspace(0, 5, 15)
SIGNAL = 3 * np.exp(-TIME) + 0.5 + 0.05 * np.sin(7 * TIME**2)
_NOISE = np.random.default_rng(0)
_SPHERE = NonlinearConstraint(calls.squared_length, 2, 2)
_EARLIER = np.random.default_rng(1).uniform(-5, 5, (20, 3))
NAMED = {
    "rate": skde.Range(1e-3, 10, log=True),
    "depth": skde.Range(1, 9, integer=True),
    "kind": skde.Choice(["a", "b", None]),
    "share": skde.Range(0, 1, step=0.05),
}


def named_value(p):
    return np.log(p["rate"]) ** 2 + abs(p["depth"] - 4) + (p["kind"] != "b") + p["share"]


def decay(t, a, k, c):
    with np.errstate(all="ignore"):
        return a * np.exp(-k * t) + c


def residuals(x):
    return decay(TIME, *x) - SIGNAL


def minus_log_likelihood(x):
    return 200 * (residuals(x) ** 2).sum()


def noisy_bowl(x):
    return bowl(x) + _NOISE.normal(scale=0.1)


def two_bowls(x):
    return bowl(x), bowl(-x)


def fragile(x):
    if x[0] < -2:
        raise ArithmeticError("diverged")
    return bowl(x)


_FIT = {"bounds": [(0, 5)] * 3, "residuals": True}
_JADE = {"strategy": "jade", "population_size": 12, "maxiter": 9}

# The objective and the arguments of each checkpoint, and the calls after which it was interrupted.
# A negative number counts back from the end of the run, and None is a finished run.
RUNS = {
    "start": (calls.valley, {}, 4),
    "descent": (calls.valley, {}, 45),
    "rugged": (rastrigin, {}, 400),
    "finished": (bowl, {}, None),
    "spent": (rastrigin, {"maxfev": 200}, None),
    "named": (named_value, {"bounds": NAMED, "record": True}, 90),
    "record": (rastrigin, {"record": True, "patience": 900, "constraints": _SPHERE}, 120),
    "returned": (lambda x: (bowl(x), [x @ x - 1]), {"constraints": "returned"}, 60),
    "evaluated": (bowl, {"evaluated": (_EARLIER, bowl(_EARLIER.T))}, 25),
    "failures": (fragile, {"on_error": "worst"}, 40),
    "fit": (residuals, _FIT, 40),
    "fit-covariance": (residuals, _FIT | _JADE, -2),
    "fit-finished": (residuals, _FIT | {"maxfev": 150}, None),
    "likelihood": (minus_log_likelihood, {"bounds": [(0, 5)] * 3, "likelihood": True}, -5),
    "polish": (calls.valley, _JADE, -20),
    "own-polish": (calls.valley, _JADE | {"polish": minimize}, -20),
    "noisy": (noisy_bowl, {"noisy": True, "maxfev": 600}, 200),
    "race": (noisy_bowl, {"maxfev": 600}, -15),
    "race-finished": (noisy_bowl, {"maxfev": 300}, None),
    "front": (two_bowls, {"maxfev": 600}, 200),
    "front-finished": (two_bowls, {"maxfev": 150}, None),
    "screened": (bowl, {"maxfev": 60, "batch_size": 4}, 22),
    # These calls did not run `auto`, or not all of it.
    "tol": (rastrigin, {"tol": 0.01}, 150),
    "tol-finished": (bowl, {"tol": 0.01}, None),
    "no-polish": (calls.valley, {"polish": False}, 150),
    "best1bin": (calls.valley, {"strategy": "best1bin", "popsize": 6}, 150),
    "best1bin-start": (calls.valley, {"strategy": "best1bin"}, 20),
    "best1bin-finished": (bowl, {"strategy": "best1bin", "popsize": 5, "tol": 0.01}, None),
    "tuned": (calls.valley, {"mutation": (0.6, 1.2), "recombination": 0.9}, 150),
    "immediate": (calls.valley, {"updating": "immediate"}, 150),
    "classic": (calls.valley, {"strategy": skde.strategies.Classic(), "popsize": 6}, 150),
}
FITS = {
    "curve_fit": ({"p0": [1, 2, 0]}, 120),
    "curve_fit-bounded": ({"bounds": (0, 5)}, 120),
    "curve_fit-finished": ({}, None),
}


def run(name, path, objective):
    """Make the call behind a checkpoint. Return its result, also if `objective` interrupts it."""
    solve = skde.pareto_front if name.startswith("front") else skde.differential_evolution
    options = {"bounds": box(3), "rng": 7, "checkpoint": path} | RUNS[name][1]
    try:
        return solve(objective, **options)
    except KeyboardInterrupt as error:
        return error.skde_result


def fit(name, path, most_calls=None, model=decay):
    """Make the call behind the checkpoint of a fit. Return the fit, and the model's arguments."""
    seen = []

    def counted(t, a, k, c):
        if len(seen) == most_calls:
            raise KeyboardInterrupt
        seen.append((a, k, c))
        return model(t, a, k, c)

    with suppress(KeyboardInterrupt):
        return skde.curve_fit(counted, TIME, SIGNAL, checkpoint=path, **FITS[name][0]), seen
    return None, seen


class Sample:
    """A row of data that is no plain data."""

    def __init__(self, size):
        self.size = float(size)


class Borrower(calls_2.Noted):
    def __init__(self, height=0.0, helper=None):
        self.height, self.helper = height, helper


def search(name, **options):
    """Return a search and its data."""
    if name in ("plain", "halving"):
        return calls_2.search(name, **options), calls_2.TABLE
    weight = 2.0

    def scoring(estimator, X, y, power=2):
        return -weight * float(np.mean(abs(estimator.predict(X) - y) ** power))

    model = Borrower(helper=FrozenEstimator(calls.Level(1.0).fit(*calls.TABLE)))
    options |= {"n_iter": 6, "cv": 2, "scoring": scoring, "random_state": 7}
    table = [Sample(size) for size in range(12)], calls.TABLE[1]
    return skde.DESearchCV(model, {"height": uniform(0, 9)}, **options), table


def unpack(archive, name, folder):
    """Copy a sample, and the files whose names begin with its own. Return its path."""
    with zipfile.ZipFile(SAMPLES / f"{archive}.zip") as file:
        file.extractall(folder, [each for each in file.namelist() if each.startswith(f"{name}.")])
    return folder / f"{name}.ckpt"
