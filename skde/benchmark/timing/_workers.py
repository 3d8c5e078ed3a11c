"""The wall time that a solver needs on many workers whose points take uneven times."""

import logging
import math
import time
import zlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.optimize
from tqdm.auto import tqdm

import skde
from skde.benchmark._optional import require
from skde.benchmark.problems._catalog import plain_problems
from skde.benchmark.problems._problem import Problem
from skde.benchmark.results._tables import Table
from skde.engine._checks import one_of
from skde.engine.settings import choice, real, several, whole
from skde.numerics import Floats

MODES = ("async", "lock-step", "scipy")
POOLS = ("threads", "dask")
PROBLEMS = ("shifted_rotated_rosenbrock", "shifted_rotated_ackley")
MAX_WORKERS = 1000


@dataclass(frozen=True)
class _Sleeper:
    """A slow objective. It logs each call to a file, which workers in any process can do."""

    problem: Problem
    seconds: float
    sigma: float
    log: Path

    def __call__(self, x: Floats) -> float:
        start, value = time.time(), self.problem(x)
        rng = np.random.default_rng(zlib.crc32(x.tobytes()))
        time.sleep(self.seconds * rng.lognormal(-(self.sigma**2) / 2, self.sigma))
        with self.log.open("a") as file:
            file.write(f"{start} {time.time()} {value}\n")
        return value


def _wake() -> None:
    """A worker that runs this has imported skde, which is then not timed."""


@contextmanager
def _pool(kind: str, count: int) -> Iterator[tuple[Any, Any]]:
    """Yield the workers as skde takes them, and as SciPy does."""
    if kind == "threads":
        with ThreadPoolExecutor(count) as executor:
            yield executor, executor.map
        return
    # Dask's profiler samples every thread each 10 ms, which would take most of a core.
    unprofiled = {"distributed.worker.profile.enabled": False}
    cluster = {"n_workers": 1, "threads_per_worker": count, "silence_logs": logging.CRITICAL}
    distributed = require("distributed", "dask")  # first, since its import sets its defaults
    with (
        require("dask", "dask").config.set(unprofiled),
        distributed.Client(**cluster, dashboard_address=None) as client,
    ):
        client.run(_wake)
        yield client, client.get_executor(pure=False).map


def _solve(
    mode: str, sleeper: _Sleeper, pool: Any, count: int, target: float, limit: float, seed: int
) -> None:
    problem, deadline = sleeper.problem, time.time() + limit
    shared: dict[str, Any] = {"integrality": problem.integrality, "rng": seed}
    if mode == "scipy":
        scipy.optimize.differential_evolution(
            sleeper,
            problem.bounds,
            popsize=max(15, math.ceil(count / problem.dimension)),  # a point for every worker
            maxiter=10**9,
            tol=0,
            polish=False,
            updating="deferred",
            workers=pool[1],
            callback=lambda intermediate_result: (
                intermediate_result.fun <= target or time.time() > deadline
            ),
            **shared,
        )
        return
    shared |= {"updating": "async"} if mode == "async" else {"batch_size": count}
    skde.differential_evolution(
        sleeper, problem.bounds, workers=pool[0], target=target, max_time=limit, **shared
    )


def _figures(log: Path, begun: float, count: int, target: float, limit: float) -> list[float]:
    """Return whether the run met the target, its seconds, its busy share and its points."""
    starts, ends, values = (np.loadtxt(log, ndmin=2) - [begun, begun, 0]).T
    met = ends[values <= target].min(initial=math.inf)
    end = min(met, limit, ends.max())
    busy = (np.minimum(ends, end) - np.minimum(starts, end)).sum() / (count * end)
    return [met <= limit, min(met, limit), busy, max(1, (ends <= end).sum())]


def _summary(runs: list[list[float]], seconds: float) -> dict[str, float]:
    solved, times, busy, points = np.transpose(runs)
    return {
        "solved": float(solved.mean()),
        "busy": float(busy.mean()),
        "time_to_target": math.exp(np.log(times / seconds).mean()),
        "evaluations": math.exp(np.log(points).mean()),
    }


def measure_workers(
    workers: int | Iterable[int] = (16, 64),
    problems: Any = PROBLEMS,
    *,
    pool: str = "threads",
    modes: Iterable[str] = MODES,
    dimension: int = 4,
    error: float = 1e-3,
    seconds: float = 0.1,
    sigma: float = 0.8,
    limit: float = 1000,
    runs: int = 3,
    seed: int = 0,
    progress: bool = False,
) -> Table:
    """Measure the wall time to a given error, on workers that sleep for each point.

    Parameters
    ----------
    workers : int or list of int, default (16, 64)
        The numbers of workers to try, up to 1000.
    problems, dimension
        As in `compare`, with a known optimum and no constraints. By default Rosenbrock's and
        Ackley's functions, shifted and rotated, in 4 variables.
    pool : {"threads", "dask"}, default "threads"
        A thread pool, or a local Dask cluster whose one process has that many threads.
    modes : list of {"async", "lock-step", "scipy"}, default all
        ``updating="async"``; ``batch_size`` equal to the workers; SciPy with deferred updating.
    error : float, default 1e-3
        The target, as a distance from the optimum.
    seconds, sigma : float, default 0.1 and 0.8
        The mean of a point's lognormal run time, and the deviation of its logarithm.
    limit : float, default 1000
        A run that has not met the target after this many mean run times counts as taking them.
    runs, seed, progress
        As in `compare`.

    Returns
    -------
    list of dict
        For each number of workers and each mode: the share of runs ``solved``, the share of the
        workers' time that they were ``busy``, and geometric means of the ``time_to_target``, in
        mean run times, and of the ``evaluations`` until then.
    """
    counts, modes = several(whole(1))("workers", workers), several(choice(*MODES))("modes", modes)
    if max(counts) > MAX_WORKERS:
        raise ValueError(f"workers must be at most {MAX_WORKERS}, got {max(counts)}")
    pool, problems = one_of("pool", pool, POOLS), plain_problems(problems, dimension)
    seconds, sigma = real(1e-4)("seconds", seconds), real(0, 3)("sigma", sigma)
    error, limit = real(0)("error", error), seconds * real(1)("limit", limit)
    first = whole(0)("seed", seed)
    seeds = range(first, first + whole(1)("runs", runs))

    def run(count: int, mode: str, problem: Any, seed: int) -> list[float]:
        target = problem.optimum + error
        # Each run has its own pool, so that it does not wait for the last points of another.
        with TemporaryDirectory() as folder:
            sleeper = _Sleeper(problem, seconds, sigma, Path(folder) / "calls")
            with _pool(pool, count) as started:
                begun = time.time()
                _solve(mode, sleeper, started, count, target, limit, seed)
            return _figures(sleeper.log, begun, count, target, limit)

    cells = [(count, mode) for count in counts for mode in modes]
    return [
        {"pool": pool, "workers": count, "mode": mode}
        | _summary([run(count, mode, each, seed) for each in problems for seed in seeds], seconds)
        for count, mode in tqdm(cells, unit="row", disable=not progress)
    ]
