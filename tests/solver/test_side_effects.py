"""A run leaves the settings of the process as they were, also beside other threads."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import rosen
from support.longruns import SPHERE, solve
from threadpoolctl import threadpool_info, threadpool_limits


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_runs_in_threads_keep_the_blas_threads_and_the_warning_filters():
    def run(options):
        return solve(rosen, maxiter=None, population_size=None, **options)

    runs = [
        {"strategy": "screened", "maxfev": 25},
        {"strategy": "auto", "maxfev": 200},
        {"strategy": "jde", "maxfev": 200, "constraints": SPHERE},
    ]
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        before = blas_threads(), list(warnings.filters), np.geterr()
        list(threads.map(run, [options for options in runs for _ in range(2)]))
        assert (blas_threads(), warnings.filters, np.geterr()) == before
        with threadpool_limits(1, "blas"):
            assert blas_threads() <= {1}
