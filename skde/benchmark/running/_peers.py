"""Other libraries' solvers, each run on a recorder until it is finished."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, OptimizeResult

from skde.benchmark._optional import require
from skde.benchmark.problems._problem import FIT, FRONT, VALUE, as_upper_limits
from skde.numerics import Floats

from ._recorder import Recorder

_HUGE = 1e30  # stands in for a failed value, where a peer takes none


class Peer(NamedTuple):
    """`kinds` are those of the problems that it runs, and `package` is what it needs installed."""

    run: Callable[..., OptimizeResult | None]
    package: str = "scipy"
    kinds: tuple[str, ...] = (VALUE, FIT)
    takes_constraints: bool = False
    takes_integers: bool = True
    takes_batches: bool = False


def _decode(recorder: Recorder, points: Any) -> Floats:
    """Peers search the problem's `Box`, which has no fixed variables and rounds the integers."""
    box = recorder.box
    decoded = box.decode(np.clip(np.atleast_2d(points), box.lower, box.upper))
    return decoded if np.ndim(points) == 2 else decoded[0]


def _values(recorder: Recorder, points: Any) -> Any:
    """Evaluate one point of the box, or a row for each point."""
    return np.fmin(recorder(_decode(recorder, points).T), _HUGE)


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
    def residuals(x: Floats) -> Floats:
        return np.nan_to_num(recorder.outputs(_decode(recorder, x)), nan=_HUGE).clip(-_HUGE, _HUGE)

    rng, box = np.random.default_rng(seed), recorder.box
    options = {"x_scale": "jac", "bounds": (box.lower, box.upper)} | options
    while not recorder.finished:
        scipy.optimize.least_squares(residuals, rng.uniform(box.lower, box.upper), **options)


def _random(recorder: Recorder, seed: int) -> None:
    rng, box = np.random.default_rng(seed), recorder.box
    while not recorder.finished:
        count = int(min(100, recorder.budget - recorder.count))
        _values(recorder, rng.uniform(box.lower, box.upper, (count, box.dimension)))


def _biteopt(recorder: Recorder, seed: int, **options: Any) -> None:
    # Through ask and tell, because its `minimize` swallows the objective's exceptions.
    box, rng = recorder.box, np.random.default_rng(seed)
    while not recorder.finished:
        search = require("fcmaes.bitecpp").Bite_C(
            box.dimension,
            Bounds(box.lower, box.upper),
            max_evaluations=int(recorder.budget),
            batch_size=1,
            rg=rng,
            **options,
        )
        while not search.tell(_values(recorder, search.ask())):
            pass


def _minion(algorithm: str, recorder: Recorder, seed: int, **options: Any) -> None:
    def objective(rows: Any) -> list[float]:
        # The callback ends the run, but only after the generation under way.
        return [_HUGE] * len(rows) if recorder.finished else _values(recorder, rows).tolist()

    # Its DEs do not restart, so a tolerance would only leave budget unspent.
    patient = {} if "CMA" in algorithm else {"x_tol": -1.0, "f_tol": -1.0}
    require("minionpy").Minimizer(
        objective,
        list(zip(recorder.box.lower.tolist(), recorder.box.upper.tolist())),
        algo=algorithm,
        maxevals=int(recorder.budget),
        seed=seed,
        options=patient | options or None,
        callback=lambda _: recorder.finished,
    ).optimize()


class _Cube:
    """A problem as the cma package wants it: real variables in [0, 1], and integers as they are."""

    step = 0.2

    def __init__(self, recorder: Recorder, seed: int) -> None:
        self._recorder, self._rng, box = recorder, np.random.default_rng(seed), recorder.box
        self._corners = np.where(box.integer, [box.lower, box.upper], [[0], [1]])
        # With these the package leaves NumPy's global generator alone.
        self.options = {"seed": math.nan, "randn": lambda *shape: self._rng.standard_normal(shape)}
        self.options |= {"bounds": [0, 1], "verbose": -9, "tolfunhist": 0, "tolx": 1e-12}
        if box.integer.any():
            self.options["bounds"] = self._corners.tolist()
            self.options["CMA_stds"] = np.ptp(self._corners, axis=0)
            self.options["integer_variables"] = np.flatnonzero(box.integer).tolist()

    def start(self) -> Floats:
        shares = self._rng.uniform(0.1, 0.9, self._recorder.box.dimension)
        return self._corners[0] + shares * np.ptp(self._corners, axis=0)

    def to_box(self, points: Any) -> Floats:
        box = self._recorder.box
        return np.where(box.integer, points, box.lower + np.asarray(points) * box.width)

    def __call__(self, points: Any) -> Any:
        return _values(self._recorder, self.to_box(points))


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
        answers.append((np.median(values), cube.to_box(search.result.xfavorite)))
        options["popsize"] = 2 * search.popsize
    return OptimizeResult(x=_decode(recorder, min(answers, key=lambda answer: answer[0])[1]))


def _pymoo(module: str, name: str, recorder: Recorder, seed: int, **options: Any) -> OptimizeResult:
    problem = recorder.problem
    constraints = recorder.counted(problem.banded_constraints)

    def evaluate(self: Any, rows: Floats, out: dict[str, Floats], **_: Any) -> None:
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
_SCIPY = Peer(_scipy, takes_constraints=True, takes_batches=True)

PEERS = {
    "scipy": _SCIPY,
    "scipy_restarts": _SCIPY._replace(run=_scipy_restarts),
    "least_squares": Peer(_least_squares, kinds=(FIT,), takes_integers=False),
    "random": Peer(_random, kinds=(VALUE, FIT, FRONT), takes_constraints=True),
    "biteopt": Peer(_biteopt, "fcmaes"),
    "cma": Peer(_cma, "cma", takes_batches=True),
    "lq_cma": Peer(_lq_cma, "cma"),
    **{f"minion_{name.lower()}": Peer(partial(_minion, name), "minionpy") for name in _MINION},
    **{
        f"pymoo_{name.lower()}": Peer(partial(_pymoo, module, name), "pymoo", (FRONT,), True, False)
        for name, module in _PYMOO.items()
    },
}
TUNING_PEERS = ("random", "tpe", "gp")
