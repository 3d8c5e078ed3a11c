"""A real Dask cluster on the loopback interface, directly and through joblib's backend."""

import os
import time
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

import joblib
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support.longruns import Cargo, assert_same, marked_pids, portable_bowl, solve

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
    with pytest.warns(UserWarning, match="func.limit has changed"):
        result = solve(objective(-1), workers=workers, checkpoint=tmp_path / "run", **BRIEF)
    assert_same(result, solve(bowl, **BRIEF))


def test_what_a_killed_run_left_on_the_cluster_is_removed_by_the_next(client):
    client.register_plugin(distributed.WorkerPlugin(), name="skde/Client-gone/0")
    solve(bowl, workers=client, maxfev=2)
    assert not our_plugins(client)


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


def test_a_cluster_that_loses_all_its_workers_does_not_hang_the_run():
    def lose_the_workers(x, convergence):
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)

    with (
        start_cluster(n_workers=1, processes=False) as client,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "0.5s"}),
        pytest.raises(BrokenExecutor, match="lost all its workers") as caught,
    ):
        solve(bowl, workers=client, callback=lose_the_workers)
    assert caught.value.skde_result.nfev == 24
