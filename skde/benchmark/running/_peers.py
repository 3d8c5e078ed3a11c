"""Other libraries' solvers, each run on a recorder until it is finished."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from skde.benchmark._optional import require
from skde.benchmark.problems._forms import as_upper_limits
from skde.benchmark.problems._problem import Array
from skde.benchmark.results._record import FIT, FRONT, VALUE
from skde.engine import Box

from ._recorder import Recorder

_HUGE = 1e30  # stands in for a failed value, where a peer takes none


class Peer(NamedTuple):
    """`kinds` are those of the problems that it runs, and `package` is what it needs installed."""

    run: Callable[..., OptimizeResult | None]
    package: str = "scipy"
    kinds: tuple[str, ...] = (VALUE, FIT)
    takes_constraints: bool = False
    takes_integers: bool = False
    takes_batches: bool = False


def _scipy(recorder: Recorder, seed: Any, **options: Any) -> OptimizeResult:
    problem, (objective, constraints) = recorder.problem, recorder.separated()
    if size := options.pop("batch_size", None):
        batches = {"vectorized": True, "updating": "deferred"}
        options = batches | {"popsize": max(1, size // problem.dimension)} | options
    return scipy.optimize.differential_evolution(
        objective,
        problem.bounds,
        constraints=constraints,
        integrality=problem.integrality,
        rng=seed,
        **options,
    )


def _scipy_restarts(recorder: Recorder, seed: int, **options: Any) -> None:
    """Restart SciPy under a tight tolerance, leaving each run a tenth of what remains to polish."""
    rng, before = np.random.default_rng(seed), -1
    members = options.get("batch_size") or options.get("popsize", 15) * recorder.problem.dimension
    while not recorder.finished and before < recorder.count:
        before = recorder.count
        generations = int(0.9 * (recorder.budget - before)) // members - 1
        _scipy(recorder, rng, **{"tol": 0, "atol": 1e-10, "maxiter": max(generations, 1)} | options)


def _least_squares(recorder: Recorder, seed: int, **options: Any) -> None:
    def residuals(x: Array) -> Array:
        return np.nan_to_num(recorder.outputs(x), nan=_HUGE).clip(-_HUGE, _HUGE)

    rng, (low, high) = np.random.default_rng(seed), recorder.problem.bounds.T
    bounds = low, np.maximum(high, np.nextafter(low, np.inf))  # it takes no fixed variable
    while not recorder.finished:
        start = rng.uniform(low, high)
        scipy.optimize.least_squares(
            residuals, start, bounds=bounds, **{"x_scale": "jac"} | options
        )


def _random(recorder: Recorder, seed: int) -> None:
    problem, rng = recorder.problem, np.random.default_rng(seed)
    box = Box(problem.bounds, problem.integrality)
    while not recorder.finished:
        count = int(min(100, recorder.budget - recorder.count))
        recorder(box.decode(rng.uniform(box.lower, box.upper, (count, box.dimension))).T)


def _minion(algorithm: str, recorder: Recorder, seed: int, **options: Any) -> None:
    def objective(rows: Any) -> list[float]:
        # The callback ends the run, but only after the generation under way.
        return [_HUGE] * len(rows) if recorder.finished else recorder(np.array(rows).T).tolist()

    # Its DEs do not restart, so a tolerance would only leave budget unspent.
    patient = {} if "CMA" in algorithm else {"x_tol": -1.0, "f_tol": -1.0}
    require("minionpy").Minimizer(
        objective,
        list(map(tuple, recorder.problem.bounds.tolist())),
        algo=algorithm,
        maxevals=int(recorder.budget),
        seed=seed,
        options=patient | options or None,
        callback=lambda _: recorder.finished,
    ).optimize()


class _Cube:
    """A problem on the unit cube, with the cma package's arguments for it."""

    def __init__(self, recorder: Recorder, seed: int) -> None:
        self.recorder, self.rng = recorder, np.random.default_rng(seed)
        self.step = 0.2
        # With these the package leaves NumPy's global generator alone.
        self.options = {"seed": math.nan, "randn": lambda *shape: self.rng.standard_normal(shape)}
        self.options |= {"bounds": [0, 1], "verbose": -9, "tolfunhist": 0, "tolx": 1e-12}

    def start(self) -> Array:
        return self.rng.uniform(0.1, 0.9, self.recorder.problem.dimension)

    def decode(self, unit: Any) -> Array:
        low, high = self.recorder.problem.bounds.T
        return np.clip(low + np.asarray(unit) * (high - low), low, high)

    def __call__(self, unit: Any) -> Any:
        return np.fmin(self.recorder(self.decode(unit).T), _HUGE)


def _lq_cma(recorder: Recorder, seed: int, **options: Any) -> None:
    cube = _Cube(recorder, seed)
    while not recorder.finished:
        require("cma").fmin_lq_surr2(
            cube, cube.start, cube.step, cube.options | options, restarts=9
        )


def _cma(recorder: Recorder, seed: int, **options: Any) -> OptimizeResult | None:
    """Restart with a doubled population. The answer is a mean, which noise disturbs least."""
    cube, answers = _Cube(recorder, seed), []
    if size := options.pop("batch_size", None):
        options.setdefault("popsize", size)
    while not recorder.finished:
        search = require("cma").CMAEvolutionStrategy(
            cube.start(), cube.step, cube.options | options
        )
        while not recorder.finished:
            points = search.ask()
            values = cube(points)
            if recorder.count <= recorder.budget:
                search.tell(points, values.tolist())
            if search.stop():
                break
        answers.append((np.median(values), cube.decode(search.result.xfavorite)))
        options["popsize"] = 2 * search.popsize
    return OptimizeResult(x=min(answers, key=lambda answer: answer[0])[1])


def _pymoo(module: str, name: str, recorder: Recorder, seed: int, **options: Any) -> OptimizeResult:
    problem = recorder.problem
    constraints = recorder.counted(problem.banded_constraints)

    def evaluate(self: Any, rows: Array, out: dict[str, Array], **_: Any) -> None:
        objectives, limits = recorder.simulate(rows.T)
        if constraints:
            limits = np.transpose([as_upper_limits(constraints, row) for row in rows])
        out["F"] = np.nan_to_num(objectives.T, nan=_HUGE)
        if problem.constraints:  # their sum is all that these algorithms use
            out["G"] = np.nan_to_num(limits, nan=_HUGE).clip(0).sum(axis=0)

    form = type("Recorded", (require("pymoo.core.problem").Problem,), {"_evaluate": evaluate})
    low, high = problem.bounds.T
    found = require("pymoo.optimize").minimize(
        form(len(low), len(problem.reference), int(bool(problem.constraints)), xl=low, xu=high),
        getattr(require(f"pymoo.algorithms.moo.{module}"), name)(**options),
        ("n_evals", int(recorder.budget)),
        seed=seed,
    )
    return OptimizeResult(x=found.pop.get("X"))


_MINION = (
    *("DE", "JADE", "LSHADE", "jSO", "ARRDE", "LSRTDE", "RDEX", "LSHADE_cnEpSin"),
    *("NLSHADE_RSP", "j2020", "CMAES", "RCMAES", "BIPOP_aCMAES"),
)
_PYMOO = {"NSGA2": "nsga2", "SMSEMOA": "sms", "GDE3": "gde3"}
_SCIPY = Peer(_scipy, takes_constraints=True, takes_integers=True, takes_batches=True)

PEERS = {
    "scipy": _SCIPY,
    "scipy_restarts": _SCIPY._replace(run=_scipy_restarts),
    "least_squares": Peer(_least_squares, kinds=(FIT,)),
    "random": Peer(_random, kinds=(VALUE, FIT, FRONT), takes_constraints=True, takes_integers=True),
    "cma": Peer(_cma, "cma", takes_batches=True),
    "lq_cma": Peer(_lq_cma, "cma"),
    **{f"minion_{name.lower()}": Peer(partial(_minion, name), "minionpy") for name in _MINION},
    **{
        f"pymoo_{name.lower()}": Peer(partial(_pymoo, module, name), "pymoo", (FRONT,), True)
        for name, module in _PYMOO.items()
    },
}
TUNING_PEERS = ("random", "tpe", "gp")
