"""A real Dask cluster on the loopback interface, directly and through joblib's backend."""

import io
import os
import pickle
import subprocess
import threading
import time
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace as Namespace

import joblib
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support.longruns import (
    Cargo,
    assert_same,
    is_running,
    marked_pids,
    portable_bowl,
    solve,
    wait_until,
)

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

bowl = portable_bowl()
BRIEF = {"maxiter": 3, "polish": False}


@contextmanager
def start_cluster(**options):
    settings = {
        "distributed.scheduler.allowed-failures": 1,
        "distributed.admin.tick.limit": "1h",
        # By default a worker is dropped for good if it is down 15 s after any earlier death.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",  # the scheduler's health pages; there is no dashboard
            scheduler_kwargs={"dashboard": False},
            threads_per_worker=1,
            silence_logs=60,
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with start_cluster(n_workers=2) as client:
        yield client


@pytest.fixture(params=["client", "joblib"])
def workers(request, client):
    client.wait_for_workers(2, timeout=60)
    if request.param == "client":
        yield client
    else:
        with joblib.parallel_config(backend="dask"):
            yield -1
    assert not our_plugins(client)


def our_plugins(client):
    return [name for name in client.cluster.scheduler.worker_plugins if name.startswith("skde")]


def test_the_cluster_gives_the_same_answer_and_gets_large_args_once(workers, client, tmp_path):
    def constraint(x):
        (tmp_path / str(os.getpid())).touch()
        return x @ x

    cargo = Cargo(tmp_path)
    options = {"args": (cargo,), "constraints": NonlinearConstraint(constraint, 4, 50)} | BRIEF
    result = solve(lambda x, cargo: bowl(x), workers=workers, **options)
    pids = sorted(client.run(os.getpid).values())
    assert sorted(marked_pids(tmp_path)) == sorted(map(int, cargo.landings())) == pids
    assert_same(result, solve(lambda x, cargo: bowl(x), **options))


@pytest.mark.parametrize("form", ["map", "executor"])
def test_the_clients_map_and_executor_work_too(form, client):
    workers = client.map if form == "map" else client.get_executor()
    options = {"func": lambda x, data: bowl(x), "args": (np.ones(10_000),), "strategy": "auto"}
    assert_same(solve(workers=workers, maxfev=60, **options), solve(maxfev=60, **options))


def test_a_worker_killed_mid_run_changes_nothing(workers, tmp_path):
    parent = os.getpid()

    def objective(x):
        if bowl(x) < 3 and os.getpid() != parent:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return bowl(x)
            os.kill(os.getpid(), 9)
        return bowl(x)

    assert_same(solve(objective, workers=workers, **BRIEF), solve(objective, **BRIEF))
    assert (tmp_path / "killed").exists()


def test_an_exception_comes_back_as_itself_and_the_run_resumes(workers, tmp_path):
    def objective(limit):
        return lambda x: bowl(x) if bowl(x) > limit else {}["mesh"]

    with pytest.raises(KeyError, match="mesh") as caught:
        solve(objective(3), workers=workers, checkpoint=tmp_path / "run", **BRIEF)
    assert getattr(caught.value.skde_result, "fun", 4) > 3
    result = solve(objective(-1), workers=workers, checkpoint=tmp_path / "run", **BRIEF)
    assert_same(result, solve(bowl, **BRIEF))


def test_what_a_killed_run_left_on_the_cluster_is_removed_by_the_next(client):
    client.register_plugin(distributed.WorkerPlugin(), name="skde/Client-gone/0")
    solve(bowl, workers=client, maxfev=2)
    assert not our_plugins(client)


def test_two_runs_share_a_client_whose_name_has_a_slash(client):
    def wait_for_the_other(x, convergence):
        started.set()
        assert finished.wait(60)

    started, finished, expected = threading.Event(), threading.Event(), solve(bowl, **BRIEF)
    with (
        distributed.Client(client.scheduler.address, name="team/a", set_as_default=False) as named,
        ThreadPoolExecutor(1) as thread,
    ):
        first = thread.submit(solve, bowl, workers=named, callback=wait_for_the_other, **BRIEF)
        assert started.wait(60)
        solve(bowl, workers=named, maxfev=2)
        finished.set()
        assert_same(first.result(60), expected)
    with pytest.raises(BrokenExecutor, match="client is closed"):
        solve(bowl, workers=named)


def test_joblibs_choice_of_dask_workers_is_honoured(client):
    client.wait_for_workers(2, timeout=60)
    address, pid = client.run(os.getpid).popitem()
    with joblib.parallel_config(backend="dask", workers=[address]):
        result = solve(lambda x: os.getpid(), workers=-1, maxfev=12)
    assert set(result.population_energies) == {pid}


def test_the_scheduler_needs_no_skde(client, monkeypatch):
    def record(self, module, name):
        modules.add(module.partition(".")[0])
        return pickle.Unpickler.find_class(self, module, name)

    def spy(data, *, buffers=()):
        unpickler = type("Spy", (pickle.Unpickler,), {"find_class": record})
        return unpickler(io.BytesIO(data), buffers=buffers).load()

    modules = set()  # the scheduler is in this process, and the workers are not
    monkeypatch.setattr(
        distributed.protocol.pickle, "pickle", Namespace(**vars(pickle) | {"loads": spy})
    )
    solve(bowl, workers=client, maxfev=2)
    assert "cloudpickle" in modules
    assert "skde" not in modules


def test_a_stream_ends_a_hung_point_and_its_programs(client, tmp_path):
    def objective(x):
        if x[0] == 4:
            with subprocess.Popen(["sleep", "600"]) as simulator:
                (tmp_path / str(simulator.pid)).touch()
        return bowl(x)

    options = {"updating": "async", "timeout": 1, "on_error": "worst", "x0": [4, 4, 4]}
    result = solve(objective, workers=client, maxfev=30, **BRIEF | options)
    assert (result.npoints, result.nfailed, len(marked_pids(tmp_path))) == (30, 1, 1)
    wait_until(lambda: not any(map(is_running, marked_pids(tmp_path))))


def test_a_stream_uses_workers_that_join_and_outlives_those_that_leave():
    def objective(x):
        time.sleep(0.02)
        return distributed.get_worker().name

    def scale(intermediate_result):
        if intermediate_result.nit == 1:
            client.cluster.scale(2)
        names = intermediate_result.population_energies
        if names.min() < 0 and not left:
            left.append(intermediate_result.nit)
            client.retire_workers(names=[0])
        return bool(left) and intermediate_result.nit > left[0] + 1

    left = []
    with start_cluster(n_workers=1, processes=False) as client:
        options = {"updating": "async", "callback": scale, "maxiter": 200, "tol": -1}
        result = solve(lambda x: -objective(x), workers=client, **BRIEF | options)
    assert (result.fun, result.nfailed) == (-1, 0)
    assert "callback" in result.message


def test_a_point_that_kills_every_worker_is_an_error_or_ranks_last(client, tmp_path):
    def objective(fail):
        return lambda x: fail() if x[0] == 4 else bowl(x)

    def crash():
        time.sleep(0.5)  # a nanny does not replace a worker that dies as it joins
        os._exit(1)

    options = {"x0": [4, 4, 4], "checkpoint": tmp_path / "run"} | BRIEF
    with pytest.raises(distributed.KilledWorker):
        solve(objective(crash), workers=client, **options)
    result = solve(objective(crash), workers=client, on_error="worst", **options)
    assert_same(result, solve(objective(lambda: np.nan), **options | {"checkpoint": None}))


@pytest.mark.parametrize("options", [{}, {"on_error": "worst", "updating": "async"}], ids=list)
def test_a_cluster_that_loses_all_its_workers_does_not_hang_the_run(options):
    def lose_the_workers(x, convergence):
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)

    with (
        start_cluster(n_workers=1, processes=False) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "0.5s"}),
        pytest.raises(BrokenExecutor, match="lost all its workers") as caught,
    ):
        solve(bowl, workers=client, callback=lose_the_workers, **options)
    assert caught.value.skde_result.nfev >= 24


def test_the_wait_for_a_worker_starts_with_a_job_and_not_with_a_long_callback():
    def scale_down_and_up(intermediate_result):
        if intermediate_result.nit == 1:
            client.cluster.scale(0)
            wait_until(lambda: not client.nthreads())
            time.sleep(3.2)
            threading.Timer(0.3, client.cluster.scale, [1]).start()

    with (
        start_cluster(n_workers=1, processes=False) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "3s"}),
    ):
        assert solve(bowl, workers=client, callback=scale_down_and_up, **BRIEF).nit == 3
