import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import joblib
import pytest

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="package")
def executor():
    with ProcessPoolExecutor(2, SPAWN) as executor:
        yield executor


@pytest.fixture(scope="package")
def pool():
    with SPAWN.Pool(2) as pool:
        yield pool


@pytest.fixture(params=["int", "threads", "executor", "pool.map", "joblib", "own map", "lazy map"])
def workers(request, executor, pool):
    """Two workers of each kind."""
    backend = "threading" if request.param == "joblib" else "loky"
    with ThreadPoolExecutor(2) as threads, joblib.parallel_config(backend=backend):
        yield {
            "int": 2,
            "threads": threads,
            "executor": executor,
            "pool.map": pool.map,
            "joblib": 2,
            "own map": lambda function, points: pool.map(function, points),
            "lazy map": lambda function, points: executor.map(function, points),
        }[request.param]
