"""Runs that are killed at a random moment end, when resumed, as if nothing had happened.

SKDE_KILLS sets the number of runs, and ``pytest -s`` shows where each was killed.
"""

import mmap
import os
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import rosen
from support.longruns import (
    ALL_STRATEGIES,
    SHELL,
    SPHERE,
    assert_same,
    bumpy,
    is_rechecking,
    read_header,
    solve,
)

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="forks, to spare the import time")

KILLS = int(os.environ.get("SKDE_KILLS", "8"))
RESTARTING = {"strategy": "auto", "population_size": None, "maxiter": None}
CASES = {
    "restarts": RESTARTING | {"function": bumpy, "maxfev": 2500},
    "descent": RESTARTING | {"function": rosen, "maxfev": 500},
    "refinement": RESTARTING | {"function": bumpy, "constraints": SHELL, "maxfev": 700},
    "local search": {"function": bumpy, "strategy": "mpdlsde", "maxiter": 3},
    "polish": {"function": rosen, "maxiter": 1},
    "constrained polish": {"function": rosen, "constraints": SPHERE, "maxiter": 1},
    "equality": {"function": bumpy, "constraints": SPHERE, "polish": False, "maxiter": 6},
    "integers": {"function": bumpy, "integrality": True},
}


def run(function, calls, threads=None, **options):
    """Solve, counting the calls in `calls[0]`."""

    def objective(x):
        with lock:
            calls[0] += not is_rechecking()
        return function(x)

    lock = threading.Lock()
    if threads is None:
        return solve(objective, **options)
    with ThreadPoolExecutor(threads) as executor:
        return solve(objective, workers=executor, updating="async", **options)


def kill_a_run(after_calls, delay, **options):
    """Fork the run and kill it; return its calls, or None if it was quicker than the signal."""
    calls = np.frombuffer(mmap.mmap(-1, 8), np.int64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the threads of other tests
        pid = os.fork()
    if not pid:
        try:
            run(calls=calls, **options)
        finally:
            os._exit(0)
    while calls[0] < after_calls:
        if os.waitpid(pid, os.WNOHANG)[0]:
            return None
        time.sleep(0.0005)
    time.sleep(delay)
    os.kill(pid, signal.SIGKILL)
    return int(calls[0]) if os.WIFSIGNALED(os.waitpid(pid, 0)[1]) else None


@pytest.mark.parametrize("trial", range(KILLS))
def test_a_killed_run_ends_in_the_uninterrupted_result(trial, tmp_path):
    rng, case = np.random.default_rng(trial), list(CASES)[trial % len(CASES)]
    options = {"strategy": str(rng.choice(ALL_STRATEGIES)), "rng": trial} | CASES[case]
    expected, path = run(calls=[0], **options), tmp_path / "run"
    options |= {"checkpoint": path, "checkpoint_every": 0}

    for _ in range(20):
        path.unlink(missing_ok=True)
        before = kill_a_run(rng.integers(1, expected.nfev), rng.uniform(0, 0.003), **options)
        if before is not None:
            break
    assert before is not None
    while_saving = any(tmp_path.glob("*.partial"))

    after = [0]
    assert_same(run(calls=after, **options | {"checkpoint_every": 60}), expected)
    repeated, moment = before + after[0] - expected.nfev, f"call {before} of {expected.nfev}"
    print(f"{case}, {options['strategy']}: {moment}, {while_saving=}, {repeated=}")
    assert 0 <= repeated <= max(100, len(expected.population))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("trial", range(KILLS // 2))
def test_a_killed_stream_loses_only_the_points_that_were_out(trial, path):
    rng, threads, budget = np.random.default_rng(trial), 4, 90
    strategy = str(rng.choice(ALL_STRATEGIES)) if trial % 2 else "auto"
    options = {"function": bumpy, "strategy": strategy, "threads": threads, "checkpoint": path}
    options |= {"maxiter": None, "maxfev": budget, "polish": False, "tol": -1}
    before = None
    while before is None:
        path.unlink(missing_ok=True)
        moment = rng.integers(10, budget - 20), rng.uniform(0, 0.003)
        before = kill_a_run(*moment, checkpoint_every=0, **options)
    saved = read_header(path)["search"]["core"]["counts"]["npoints"]
    best = run(calls=[0], **options | {"maxfev": 1}).fun

    after = [0]
    result = run(calls=after, **options)
    print(f"stream, {strategy}: call {before}, lost={before - saved}")
    assert 0 <= before - saved <= threads
    assert result.nfev == saved + after[0] == budget
    assert result.fun <= best < np.inf
