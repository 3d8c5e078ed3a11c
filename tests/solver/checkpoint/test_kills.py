"""Runs that are killed at a random moment end, when resumed, as if nothing had happened.

SKDE_KILLS sets the number of runs, and ``pytest -s`` shows where each was killed.
"""

import mmap
import os
import signal
import time
import warnings

import numpy as np
import pytest
from scipy.optimize import rosen
from support.longruns import ALL_STRATEGIES, SHELL, SPHERE, assert_same, bumpy, solve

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


def run(function, calls, **options):
    """Solve, counting the calls in `calls[0]`."""

    def objective(x):
        calls[0] += 1
        return function(x)

    return solve(objective, **options)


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


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks, to spare the import time")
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
