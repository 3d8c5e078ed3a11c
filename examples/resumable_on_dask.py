"""Fit a model that sometimes fails, on a Dask cluster, in a run that survives being killed.

Stop the script at any moment and start it again: it goes on from fit.ckpt, with every result that
was saved. Delete that file to start afresh. It needs the "dask" extra.
"""

import numpy as np
from distributed import Client, LocalCluster

from skde import differential_evolution


def simulate(parameters, times):
    """Stand in for a costly simulator: the swing of a damped spring."""
    amplitude, damping, stiffness = parameters
    if damping**2 >= stiffness:
        raise RuntimeError("the spring does not swing")
    return amplitude * np.exp(-damping * times) * np.cos(np.sqrt(stiffness - damping**2) * times)


def misfit(parameters, times, measured):
    return np.mean((simulate(parameters, times) - measured) ** 2)


def main():
    times = np.linspace(0, 5, 2000)
    noise = np.random.default_rng(0).normal(0, 0.05, len(times))
    measured = simulate([2.0, 0.4, 9.0], times) + noise

    # For a real cluster, write Client("tcp://scheduler:8786") and leave out LocalCluster.
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client:
        result = differential_evolution(
            misfit,
            bounds=[(0, 5), (0, 3), (0, 20)],
            args=(times, measured),  # sent to each worker once
            workers=client,
            updating="async",  # no worker waits for another
            timeout=60,  # seconds for one simulation
            on_error="worst",
            checkpoint="fit.ckpt",
            checkpoint_every=1,
            maxfev=300,
            progress=True,
            rng=0,
        )
    print(f"amplitude, damping, stiffness: {result.x.round(3)}; misfit {result.fun:.5f}")
    print(f"{result.nfailed} of {result.npoints} points failed")


if __name__ == "__main__":  # Dask's own worker processes need this guard
    main()
