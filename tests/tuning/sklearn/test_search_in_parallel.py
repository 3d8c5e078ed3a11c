"""Where the fits run does not change the answer."""

import os
import signal
import time

import joblib
import numpy as np
import pytest
from joblib.externals.loky import get_reusable_executor
from scipy.stats import loguniform
from sklearn.datasets import load_iris
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.svm import SVC
from support.tuning import ONE_FOLD, X, Y

from skde import DESearchCV


def fit(**options):
    def scores(model, X, y):
        return {"accuracy": model.score(X, y), "process": os.getpid()}

    space = {"C": loguniform(1e-2, 1e2), "kernel": ["rbf", "linear", "no such kernel"]}
    search = DESearchCV(
        SVC(), space, n_iter=16, cv=2, scoring=scores, refit="accuracy", random_state=0, **options
    )
    with pytest.warns(FitFailedWarning) as caught:
        search.fit(*load_iris(return_X_y=True))
    assert len(caught) == 1
    return search.cv_results_


def assert_same_but_elsewhere(parallel, serial):
    assert parallel["params"] == serial["params"]
    np.testing.assert_array_equal(parallel["mean_test_accuracy"], serial["mean_test_accuracy"])
    assert os.getpid() in serial["split0_test_process"]
    assert os.getpid() not in parallel["split0_test_process"]


@pytest.fixture(scope="module")
def worker_pool():
    yield
    get_reusable_executor(reuse=True).shutdown()


@pytest.mark.usefixtures("worker_pool")
@pytest.mark.parametrize(
    "options", [{}, {"strategy": "ede"}, {"batch_size": 4, "patience": 5}], ids=str
)
def test_the_answer_does_not_depend_on_n_jobs(options):
    assert_same_but_elsewhere(fit(n_jobs=2, **options), fit(n_jobs=1, **options))


@pytest.mark.usefixtures("worker_pool")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_ctrl_c_keeps_the_finished_candidates_of_a_batch(backend, path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    caller, flag = os.getpid(), path.with_name("interrupted")

    def scoring(model, X, y):
        if model.alpha == 0 and not flag.exists():  # the first candidate, which the others overtake
            while not path.exists() or len(path.read_text().splitlines()) < 1 + 5:
                time.sleep(0.01)
            time.sleep(0.1)
            flag.touch()
            os.kill(caller, signal.SIGINT)
            time.sleep(0.5)
        return model.alpha

    given = [{"alpha": alpha} for alpha in range(6)]
    options = {"cv": ONE_FOLD, "n_jobs": 2, "initial_params": given, "checkpoint": path}
    search = DESearchCV(Ridge(), {"alpha": range(9)}, n_iter=6, scoring=scoring, **options)
    with joblib.parallel_config(backend=backend), pytest.raises(KeyboardInterrupt):
        search.fit(X, Y)
    assert search.cv_results_["params"] == given[1:]
    assert (search.best_score_, search.stop_reason_) == (5, "interrupted")
    assert search.set_params(n_jobs=1).fit(X, Y).cv_results_["params"] == given
    assert len(path.read_text().splitlines()) == 1 + 6


def test_it_runs_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            # Even with the dashboard off, the scheduler serves a few routes over HTTP.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **loopback,
        ) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        results = fit(n_jobs=-1)
        workers = set(client.run(os.getpid).values())
    assert_same_but_elsewhere(results, fit())
    processes = results["split0_test_process"]
    assert set(processes[~np.isnan(processes)]) <= workers
