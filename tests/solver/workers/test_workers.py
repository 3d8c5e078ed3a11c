"""Processes, executors and map-likes: the same answer, the user's own errors, and no hangs."""

import multiprocessing
import os
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

import joblib
import numpy as np
import pytest
from joblib.externals import loky
from scipy.optimize import NonlinearConstraint
from support.longruns import (
    ALL_STRATEGIES,
    SPHERE,
    Cargo,
    Recorder,
    assert_same,
    is_running,
    marked_pids,
    portable_bowl,
    solve,
)

import skde

SPAWN = multiprocessing.get_context("spawn")
bowl = portable_bowl()


@pytest.mark.parametrize("strategy", ALL_STRATEGIES)
def test_a_seed_gives_the_same_answer_in_workers(strategy, executor):
    options = {"strategy": strategy, "updating": "deferred", "maxiter": 3}
    assert_same(solve(bowl, workers=executor, **options), solve(bowl, **options))


def test_every_kind_of_workers_gives_the_same_answer_with_closures_and_failures(workers):
    def fragile(x, offset):
        if x[0] < -1:
            raise RuntimeError("diverged")
        return np.array([bowl(x) + offset])

    sphere = NonlinearConstraint(lambda x: float(x @ x) / int(x[1] < 4), 4, 4)
    options = {"args": (3,), "constraints": sphere, "on_error": "worst", "maxiter": 2}
    expected = solve(fragile, **options)
    assert expected.nfailed
    assert_same(solve(fragile, workers=workers, **options), expected)


def test_an_exception_comes_back_as_itself_with_the_best_so_far(workers):
    class Diverged(Exception):
        def __init__(self, step, *, reason):
            super().__init__(f"step {step}: {reason}")
            self.step, self.lock = step, threading.Lock()

    def fragile(x):
        if bowl(x) < 0.5:
            raise Diverged(7, reason="stiff")
        return bowl(x)

    with pytest.raises(Diverged) as caught:
        solve(fragile, workers=workers)
    error = caught.value
    assert (error.args, error.step) == (("step 7: stiff",), 7)
    assert "in fragile" in str(error.__cause__ or caught.traceback[-1])
    assert error.skde_result.fun == bowl(error.skde_result.x)


@pytest.mark.parametrize(
    "error", [FileNotFoundError(2, "gone", "mesh.dat"), SystemExit(3), StopIteration(), KeyError(1)]
)
def test_built_in_exceptions_keep_their_fields(error, executor):
    def fail(x):
        raise error

    with pytest.raises(type(error)) as caught:
        solve(fail, workers=executor)
    assert (repr(caught.value), str(caught.value)) == (repr(error), str(error))


def test_the_cause_of_failures_comes_back_from_workers(workers):
    with pytest.warns(UserWarning, match="KeyError: 'speed'"):
        result = solve(lambda x: {}["speed"], workers=workers, on_error="worst", maxiter=1)
    assert "KeyError: 'speed'" in result.message


def test_large_args_are_not_sent_for_every_point(workers, tmp_path):
    cargo = Cargo(tmp_path)
    result = solve(lambda x, cargo: bowl(x), args=(cargo,), workers=workers, maxiter=20)
    assert result.nfev > 250
    assert len(set(cargo.landings())) == len(cargo.landings()) <= 2


def test_a_large_task_crosses_to_an_executor_about_once_for_each_worker(executor):
    class Weighing:
        _max_workers, weight = 2, 0

        def submit(self, function, *args):
            data = pickle.dumps(function)
            self.weight += len(data)
            return executor.submit(pickle.loads(data), *args)

    scale, data = Weighing(), np.ones(100_000)
    solve(lambda x, data: bowl(x), args=(data,), workers=scale, maxiter=30)
    assert data.nbytes < scale.weight < 10 * data.nbytes


def test_costly_constraints_run_in_the_workers_and_the_pool_is_released(tmp_path):
    def constraint(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0.002)
        return x.sum()

    others = set(multiprocessing.active_children())
    solve(bowl, constraints={"type": "ineq", "fun": constraint}, workers=2, polish=False)
    pids = marked_pids(tmp_path)
    assert pids
    assert os.getpid() not in pids
    assert not any(map(is_running, pids))
    assert set(multiprocessing.active_children()) <= others


def test_cheap_points_travel_together_and_costly_ones_alone():
    class Counting(ThreadPoolExecutor):
        jobs = 0

        def submit(self, *args):
            self.jobs += 1
            return super().submit(*args)

    with Counting(2) as cheap, Counting(2) as costly:
        many = solve(bowl, workers=cheap, population_size=100, polish=False)
        few = solve(Recorder(pause=0.03), workers=costly, maxiter=1, polish=False)
    assert cheap.jobs < many.nfev / 5
    assert costly.jobs == few.nfev


@contextmanager
def disposable(kind):
    if kind == "int":
        yield 2
    elif kind == "executor":
        with loky.ProcessPoolExecutor(1) as executor:
            yield executor
    else:
        with SPAWN.Pool(1) as pool:
            yield pool.map


@pytest.mark.parametrize("kind", ["int", "executor", "pool.map"])
def test_a_dead_worker_gives_an_error_and_the_state_is_kept(kind, tmp_path):
    parent, path = os.getpid(), tmp_path / "run"

    def objective(x):
        if bowl(x) < 0.5 and os.getpid() != parent:
            os._exit(3)
        return bowl(x)

    with disposable(kind) as workers, pytest.raises(BrokenProcessPool, match="3") as caught:
        solve(objective, workers=workers, checkpoint=path)
    assert caught.value.skde_result.nfev >= 12
    assert_same(solve(objective, checkpoint=path), solve(objective))


def test_with_on_error_worst_only_the_point_that_kills_a_worker_fails():
    def objective(fail):
        return lambda x: fail() if 0.4 < bowl(x) < 0.8 else bowl(x)

    options = {"on_error": "worst", "polish": False, "maxiter": 9}
    expected = solve(objective(lambda: np.nan), **options)
    assert expected.nfailed
    assert_same(solve(objective(lambda: os._exit(1)), workers=2, **options), expected)


def test_a_task_that_workers_cannot_load_is_an_error_whatever_on_error(executor):
    class Unloadable:
        def __init__(self, *recipe):
            self.recipe = recipe

        def __reduce__(self):
            return self.recipe

    for workers in (2, executor, lambda function, points: executor.map(function, points)):
        with pytest.raises(ValueError, match="invalid literal"):
            solve(bowl, args=(Unloadable(int, ("x",)),), workers=workers, on_error="worst")
    with pytest.raises(BrokenProcessPool, match="while it loaded"):
        solve(bowl, args=(Unloadable(os._exit, (1,)),), workers=2, on_error="worst")


def test_what_cannot_be_pickled_is_named_and_works_in_threads(executor):
    options = {"func": lambda x, lock: bowl(x), "args": (threading.Lock(),)}
    for workers in (2, executor):
        with pytest.raises(pickle.PicklingError, match=r"cannot be sent to the workers.*lock"):
            solve(workers=workers, **options)
    with ThreadPoolExecutor(2) as threads:
        assert_same(solve(workers=threads, **options), solve(**options))


def test_max_time_gives_up_what_workers_are_doing(tmp_path):
    def objective(x):
        (tmp_path / str(os.getpid())).touch()
        time.sleep(0 if x[0] == 0 else 600)
        return bowl(x)

    result = solve(objective, x0=[0, 0, 0], workers=2, max_time=0.1)
    assert (result.nfev, result.fun, result.success) == (1, 3, False)
    assert not any(map(is_running, marked_pids(tmp_path)))


def test_an_active_joblib_backend_is_honoured():
    def objective(x):
        threads.add(threading.get_ident())
        return bowl(x)

    threads = set()
    with joblib.parallel_config(backend="threading"):
        result = solve(objective, workers=2, maxiter=2, constraints=SPHERE, polish=False)
    assert threads
    assert threading.get_ident() not in threads
    assert_same(result, solve(bowl, maxiter=2, constraints=SPHERE, polish=False))


def test_any_other_joblib_backend_maps_whole_batches():
    options = {"func": bowl, "maxiter": 1, "polish": False}
    with joblib.parallel_config(backend="multiprocessing", context=SPAWN):
        assert_same(solve(workers=2, **options), solve(**options))


def test_joblibs_thread_limit_and_initializer_are_honoured():
    def objective(x):
        return int(os.environ["OMP_NUM_THREADS"]) + int(os.environ["SET_UP"])

    options = {"initializer": lambda n: os.environ.update(SET_UP=n), "initargs": ("10",)}
    with joblib.parallel_config("loky", inner_max_num_threads=3, **options):
        assert solve(objective, workers=2, maxfev=1).fun == 13


@pytest.mark.parametrize(
    "broken",
    [
        lambda function, points: [function(x) for x in points[1:]],
        lambda function, points: (function(x) for x in points[1:]),
        lambda function, points: (function(x) for x in points * 2),
        lambda function, points: None,
    ],
)
def test_a_map_that_returns_the_wrong_number_of_results_is_refused(broken, tmp_path):
    with pytest.raises(RuntimeError, match="one result for each point"):
        solve(workers=broken, checkpoint=tmp_path / "run")
    assert_same(solve(checkpoint=tmp_path / "run"), solve())


@pytest.mark.parametrize(
    ("bad", "kind"),
    [
        (0, RuntimeError),
        (-2, ValueError),
        (1.5, ValueError),
        ("2", TypeError),
        (None, TypeError),
        (ThreadPoolExecutor, TypeError),
    ],
)
def test_bad_workers_fail_before_any_file_or_warning(bad, kind, tmp_path):
    with pytest.raises(kind, match="workers"):
        skde.differential_evolution(bowl, [(0, 1)], workers=bad, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())
