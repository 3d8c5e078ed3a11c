"""The three checkpoints that the first release itself shipped. Never write them anew."""

import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support.longruns import BOX, SAMPLES, Recorder, squared_length
from support.solver import bowl

import skde

RUNS = {
    "checkpoint-1.ckpt": {"strategy": "rand1bin", "updating": "deferred"},
    "checkpoint-auto-1.ckpt": {"strategy": "auto"},
}
CALLS_STORED = 100
pytestmark = pytest.mark.filterwarnings("ignore:.*carries on:UserWarning")


def distance(x, centre, settings):
    return settings["scale"] * ((x - centre) ** 2).sum()


def run(name, path, fail_at=None):
    """Make the call behind a sample, which was interrupted after CALLS_STORED calls."""
    objective = Recorder(distance, fail_at)
    try:
        result = skde.differential_evolution(
            objective,
            BOX,
            args=(np.array([1.0, 2.0, 3.0]), {"scale": 2, "label": "sample"}),
            population_size=15,
            constraints=[
                NonlinearConstraint(squared_length, 0, 50),
                LinearConstraint([1, 1, 1], ub=3),
            ],
            integrality=[True, False, False],
            rng=7,
            checkpoint=path,
            **RUNS[name],
        )
    except KeyboardInterrupt as error:
        result = error.skde_result
    return result, len(objective.values)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_and_carries_on(name, path):
    shutil.copy(SAMPLES / name, path)
    found, _ = run(name, path, fail_at=0)
    assert found.fun == distance(found.x, np.array([1, 2, 3]), {"scale": 2})
    assert (found.nfev, found.population.shape, found.maxcv) == (CALLS_STORED, (15, 3), 0)

    result, calls = run(name, path)
    assert result.nfev == found.nfev + calls
    assert result.x == pytest.approx([0, 1, 2], abs=1e-5)


def test_a_stored_optimizer_opens_and_carries_on():
    """It holds NMSIDE(stagnation=8) on the bowl, with 60 values told and 7 points out."""
    optimizer = skde.Optimizer.load(SAMPLES / "checkpoint-optimizer-1.ckpt")
    assert (optimizer.result.npoints, optimizer.result.strategy) == (60, "nmside")
    assert optimizer.result.fun == bowl(optimizer.result.x)
    assert len(optimizer.ask()) == 7
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask().T))
    assert optimizer.result.x == pytest.approx([1, 1, 1], abs=1e-4)
