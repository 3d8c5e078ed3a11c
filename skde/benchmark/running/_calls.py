"""The same call to SciPy and to skde, with the keywords that people pass."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import scipy.optimize
import scipy.stats
from tqdm.auto import tqdm

import skde
from skde.benchmark.problems._catalog import plain_problems
from skde.benchmark.results._tables import Table
from skde.engine._checks import whole_number

# Modelled on calls in public code, and in about their proportions.
CALLS: dict[str, list[dict[str, Any]]] = {
    "bare": [{}] * 3,
    "cost": [{"maxiter": 100}, {"maxiter": 20, "popsize": 5}],
    "tolerance": [{"maxiter": 100, "tol": 1e-8}, {"atol": 1e-3}],
    "no polish": [{"polish": False}, {"polish": False, "maxiter": 50, "popsize": 12, "tol": 1e-5}],
    "spelled out": [
        {"strategy": "best1bin", "maxiter": 1000, "popsize": 15, "tol": 0.01},
        {"mutation": (0.5, 1), "recombination": 0.7, "updating": "immediate", "maxiter": 200},
    ],
    "tuned": [{"mutation": (0.3, 0.8), "recombination": 0.9, "maxiter": 50}],
}
_TIE, _FAR = 0.1, 10  # in thresholds: between two values that count as equal, and from the optimum


class _Ending(NamedTuple):
    error: float  # in thresholds
    success: bool
    evaluations: int
    seconds: float


def _call(solve: Callable[..., Any], problem: Any, keywords: dict[str, Any], seed: int) -> _Ending:
    function, start = problem if problem.residuals else problem.function, time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = solve(
            function, problem.bounds, integrality=problem.integrality, rng=seed, **keywords
        )
    seconds = time.process_time() - start
    error = (problem(result.x) - problem.optimum) / problem.threshold
    return _Ending(math.inf if math.isnan(error) else error, result.success, result.nfev, seconds)


def _score(group: str, pairs: list[tuple[_Ending, _Ending]]) -> dict[str, Any]:
    def share(holds: Callable[[_Ending, _Ending], bool]) -> float:
        return float(sum(holds(*pair) for pair in pairs) / len(pairs))

    def ratio(name: str) -> float:
        # A coarse clock may show no time at all.
        ratios = [getattr(ours, name) / (getattr(rival, name) or math.nan) for ours, rival in pairs]
        return float(scipy.stats.gmean(ratios, nan_policy="omit"))

    def denied(ours: _Ending, rival: _Ending) -> bool:
        return rival.success and not ours.success and ours.error <= rival.error + _TIE

    return {
        "calls": group,
        "runs": len(pairs),
        "won": share(lambda ours, rival: ours.error < rival.error - _TIE),
        "lost": share(lambda ours, rival: ours.error > rival.error + _TIE),
        "solved": share(lambda ours, _: ours.error <= 1),
        "scipy_solved": share(lambda _, rival: rival.error <= 1),
        "false": share(lambda ours, _: ours.success and ours.error > _FAR),
        "scipy_false": share(lambda _, rival: rival.success and rival.error > _FAR),
        "denied": share(denied),
        "evaluations": ratio("evaluations"),
        "cpu": ratio("seconds"),
    }


def compare_calls(
    problems: Any = "everyday", *, runs: int = 1, seed: int = 0, progress: bool = False
) -> Table:
    """Give SciPy and skde the same 12 calls on each problem, and let both stop by themselves.

    Parameters
    ----------
    problems : Problem, str, or a list of them, default "everyday"
        As in `compare`. Each has one exact value, a known optimum, and no constraints.
    runs : int, default 1
        Runs of each call on each problem.
    seed, progress
        As in `compare`.

    Returns
    -------
    list of dict
        A row for each group of calls, and one for all. It has the shares of runs that skde ``won``
        and ``lost``; that each library ``solved``; in which each reported a ``false`` success; and
        in which skde ``denied`` a success that SciPy reported at no better a value. Then come
        geometric means of skde's ``evaluations`` and ``cpu`` time over SciPy's.
    """
    problems = plain_problems(problems)
    runs, seed = whole_number("runs", runs, 1, 1000), whole_number("seed", seed, 0, 1e6)
    calls = [(group, keywords) for group in CALLS for keywords in CALLS[group]]
    jobs = [
        (problem, group, keywords, (seed + run) * len(calls) + number)
        for run in range(runs)
        for problem in problems
        for number, (group, keywords) in enumerate(calls)
    ]
    pairs: dict[str, list[tuple[_Ending, _Ending]]] = {group: [] for group in [*CALLS, "all"]}
    for problem, group, keywords, rng in tqdm(jobs, unit="call", disable=not progress):
        ours = _call(skde.differential_evolution, problem, keywords, rng)
        rival = _call(scipy.optimize.differential_evolution, problem, keywords, rng)
        for name in group, "all":
            pairs[name].append((ours, rival))
    return [_score(group, each) for group, each in pairs.items()]
