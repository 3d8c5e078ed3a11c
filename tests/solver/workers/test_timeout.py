"""A point that takes longer than ``timeout`` fails, and the run goes on."""

import cProfile
import os
import pickle
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from joblib.externals import loky
from support.longruns import assert_same, is_running, marked_pids, portable_bowl, solve, wait_until

import skde

bowl = portable_bowl()
BRIEF = {"x0": [4, 4, 4], "maxiter": 1, "polish": False}
posix = pytest.mark.skipif(os.name != "posix", reason="runs the program sleep")


def hangs_at_x0(folder):
    def objective(x):
        if np.any(x[0] == 4):
            with subprocess.Popen(["sleep", "600"]) as simulator:
                (folder / str(simulator.pid)).touch()
                simulator.wait()
        return bowl(x)

    return objective


def nan_at_x0(x):
    return np.where(x[0] == 4, np.nan, bowl(x))


def check_that_only_x0_fails(folder, **options):
    result = solve(hangs_at_x0(folder), timeout=0.5, on_error="worst", **BRIEF | options)
    assert result.nfailed >= 1
    assert marked_pids(folder)
    wait_until(lambda: not any(map(is_running, marked_pids(folder))), 10)
    return result


@posix
def test_the_point_and_its_programs_are_ended_in_every_kind_of_workers(workers, tmp_path):
    result = check_that_only_x0_fails(tmp_path, workers=workers, maxiter=0)
    assert_same(result, solve(nan_at_x0, **BRIEF | {"maxiter": 0}))


@posix
@pytest.mark.parametrize("options", [{}, {"vectorized": True}], ids=str)
def test_in_this_process_too(options, tmp_path):
    result = check_that_only_x0_fails(tmp_path, maxiter=0, **options)
    assert (result.npoints, result.nfailed) == (12, 1)


@posix
def test_a_threads_program_is_ended_on_a_system_that_does_not_list_it(tmp_path, monkeypatch):
    monkeypatch.setattr(threading.Thread, "native_id", None)
    assert check_that_only_x0_fails(tmp_path, maxiter=0).nfailed == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a thread's children")
def test_a_shell_command_is_ended_too(tmp_path):
    with pytest.raises(TimeoutError):
        solve(lambda x: os.system(f"touch {tmp_path}/$$; exec sleep 600"), timeout=0.5)
    (pid,) = marked_pids(tmp_path)
    wait_until(lambda: not is_running(pid), 10)


def test_an_initializer_that_cannot_reach_the_timed_process_is_not_skipped():
    def start_a_thread(lock):
        threading.Thread(target=time.sleep, args=(60,), daemon=True).start()

    context = loky.backend.get_context("loky")
    with (
        loky.ProcessPoolExecutor(1, initializer=start_a_thread, initargs=(context.Lock(),)) as pool,
        pytest.raises(pickle.PicklingError, match="initializer"),
    ):
        solve(bowl, workers=pool, timeout=60, on_error="worst")


@posix
def test_a_stream_replaces_the_worker_and_a_resume_does_not_ask_again(tmp_path):
    options = {"workers": 2, "updating": "async", "checkpoint": tmp_path / "run", "maxiter": 0}
    first = check_that_only_x0_fails(tmp_path, **options)
    hung = marked_pids(tmp_path)
    assert_same(check_that_only_x0_fails(tmp_path, **options), first)
    assert marked_pids(tmp_path) == hung


@pytest.mark.parametrize("count", [1, 2])
def test_by_default_it_raises_with_the_best_so_far(count):
    def objective(x):
        while bowl(x) < 5:
            time.sleep(0.01)
        return bowl(x)

    with pytest.raises(TimeoutError, match=r"longer than timeout=0\.2 s") as caught:
        solve(objective, x0=[4, 4, 4], timeout=0.2, workers=count)
    assert 5 <= caught.value.skde_result.fun <= 27
    assert ("cannot be killed" in str(caught.value)) == (count == 1)


def test_constraint_functions_are_timed_too():
    def margin(x):
        while x[0] == 4:
            time.sleep(0.01)
        return 1.0

    options = {"constraints": {"type": "ineq", "fun": margin}, "on_error": "worst", "timeout": 0.2}
    with ThreadPoolExecutor(2) as threads:
        assert solve(workers=threads, **BRIEF | options | {"maxiter": 0}).nfailed == 1


def test_a_generous_timeout_changes_nothing(path):
    assert_same(solve(timeout=60, checkpoint=path, maxiter=2), solve(maxiter=2))
    assert_same(solve(timeout=np.inf, checkpoint=path, maxiter=2), solve(maxiter=2))


@pytest.mark.parametrize("bad", [0, -1, np.nan, "60"])
def test_a_bad_timeout_is_named(bad):
    with pytest.raises((TypeError, ValueError), match="timeout"):
        solve(timeout=bad)


@pytest.mark.parametrize("jobs", [{"backend": "loky"}, {"backend": "threading"}], ids=str)
def test_workers_inside_a_joblib_worker_are_processes_that_can_be_killed(jobs):
    def nested():
        found = skde.differential_evolution(
            lambda x: os.getpid(), [(0, 1)], (), "auto", workers=2, timeout=60, maxfev=4
        )
        return found.fun != os.getpid()

    assert joblib.Parallel(2, **jobs)([joblib.delayed(nested)()]) == [True]


def test_what_cannot_be_pickled_runs_in_threads_inside_a_joblib_worker():
    lock = threading.Lock()
    nested = joblib.delayed(solve)(lambda x: lock.locked() + bowl(x), workers=2, maxfev=4)
    assert joblib.Parallel(2, backend="threading")([nested])[0].nfev == 4


def test_a_profiled_run_does_not_wait_for_the_thread_that_it_left_behind():
    release, patience = threading.Event(), 30

    def objective(x):
        if x[0] == 4:
            release.wait(patience)
        return bowl(x)

    began = time.monotonic()
    with cProfile.Profile():
        result = solve(objective, timeout=0.5, on_error="worst", **BRIEF)
    release.set()
    assert result.nfailed == 1
    assert time.monotonic() - began < patience
