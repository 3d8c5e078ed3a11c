"""Files of the first release, which every later one must open. Never write them anew.

If a test here fails after a change to inner state, raise that state's version number.
"""

import shutil
from contextlib import nullcontext

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support.longruns import (
    BOX,
    SAMPLES,
    Recorder,
    age_private_state,
    edit_header,
    read_header,
    squared_length,
)
from support.solver import bowl

import skde

RUNS = {
    "checkpoint-1.ckpt": {"strategy": "rand1bin", "updating": "deferred"},
    "checkpoint-auto-1.ckpt": {"strategy": "auto"},
}
CALLS_STORED = 100
both_ages = pytest.mark.parametrize("aged", [False, True], ids=["as stored", "core only"])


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


def copy_sample(name, path, aged):
    shutil.copy(SAMPLES / name, path)
    if aged:
        edit_header(path, age_private_state)
    return read_header(path)


def same_version(part, stored, fresh):
    return stored[part]["private_version"] == fresh[part]["private_version"]


def opening(whole):
    return nullcontext() if whole else pytest.warns(UserWarning, match="carries on")


@both_ages
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_and_carries_on(name, aged, tmp_path):
    path = tmp_path / "run"
    run(name, path, fail_at=1)
    fresh, stored = read_header(path), copy_sample(name, path, aged)
    core = stored["search"]["core"]["dict"]
    with np.load(path) as file:
        best = file[f"array{core['best_scores']['array']}"][0].imag

    whole = same_version("search", stored, fresh)
    with opening(whole):
        found, _ = run(name, path, fail_at=0)
    assert found.npoints >= core["npoints"]
    assert best >= found.fun == distance(found.x, np.array([1, 2, 3]), {"scale": 2})
    assert (found.population.shape, found.maxcv) == ((15, 3), 0)
    exact = whole and same_version("solver", stored, fresh)
    assert found.nfev == (CALLS_STORED if exact else stored["solver"]["core"]["dict"]["nfev"])

    result, calls = run(name, path)
    assert result.nfev == found.nfev + calls
    assert result.x == pytest.approx([0, 1, 2], abs=1e-5)


@both_ages
def test_a_stored_optimizer_opens_and_carries_on(aged, tmp_path):
    """It holds NMSIDE(stagnation=8) on the bowl, with 60 values told and 7 points out."""
    path = tmp_path / "lab"
    skde.Optimizer(BOX, "nmside").save(path)
    fresh, stored = read_header(path), copy_sample("checkpoint-optimizer-1.ckpt", path, aged)
    with opening(same_version("search", stored, fresh)):
        optimizer = skde.Optimizer.load(path)
    assert (optimizer.result.npoints, optimizer.result.strategy) == (60, "nmside")
    assert optimizer.result.fun == bowl(optimizer.result.x)
    assert len(optimizer.ask()) == 7
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask().T))
    assert optimizer.result.x == pytest.approx([1, 1, 1], abs=1e-4)
