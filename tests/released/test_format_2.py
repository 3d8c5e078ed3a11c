"""Checkpoints of format 2, as version 0.2.0 wrote them. Never write them anew."""

import shutil

import numpy as np
import pytest
from support.longruns import SAMPLES
from support.solver import bowl, box, rastrigin

import skde

pytestmark = pytest.mark.filterwarnings("ignore:.*carries on:UserWarning")

CALLS_STORED = 150
TIME = np.linspace(0, 2, 15)
minimize = skde.differential_evolution
RUNS = {
    "rugged": (minimize, rastrigin, {}),
    "returned": (minimize, lambda x: (bowl(x), [x @ x - 1]), {"constraints": "returned"}),
    "fit": (minimize, lambda x: x[0] * np.sin(x[1] * TIME) + x[2] - TIME**2, {"residuals": True}),
    "noisy": (minimize, bowl, {"noisy": True}),
    "wide": (minimize, rastrigin, {"batch_size": 16}),
    "screened": (minimize, bowl, {"strategy": "screened", "batch_size": 8}),
    "front": (skde.pareto_front, lambda x: (bowl(x), bowl(-x)), {}),
}


def run(name, path, most_calls):
    """Make the call behind a sample, and interrupt it after so many calls."""
    (solve, function, options), points = RUNS[name], []

    def objective(x):
        if len(points) == most_calls:
            raise KeyboardInterrupt
        points.append(x)
        return function(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(objective, box(3), maxfev=1000, rng=7, checkpoint=path, **options)
    return caught.value.skde_result, points


@pytest.mark.filterwarnings("ignore:.*func.most_calls has changed:UserWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_opens_whole_and_carries_on(name, path):
    sample = SAMPLES / f"checkpoint-{name}-2.ckpt"
    shutil.copy(sample, path)
    opened, _ = run(name, path, 0)
    with np.load(sample.with_suffix(".npz")) as known:
        for field in ("x", "fun", "npoints", "population"):
            np.testing.assert_array_equal(opened[field], known[field], field)
    later, points = run(name, path, 10)
    assert later.nfev == CALLS_STORED + len(points)


def test_a_stored_optimizer_takes_results_by_ticket():
    """It holds `auto` on the bowl with 40 points asked for, and the even tickets told."""
    optimizer = skde.Optimizer.load(SAMPLES / "checkpoint-optimizer-2.ckpt")
    tickets, points = optimizer.pending
    assert (optimizer.result.npoints, len(tickets)) == (20, 20)
    optimizer.tell(bowl(points.T)[::-1], tickets=tickets[::-1])
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask().T))
    assert optimizer.result.x == pytest.approx([1, 1, 1], abs=1e-4)
