"""What the second release stored opens whole, and nothing is paid twice.

The rest of an old run need not be what it would have been. Never write the samples anew.
"""

import shutil

import numpy as np
import pytest
from released import calls_2 as calls
from support.solver import bowl

import skde

pytestmark = pytest.mark.filterwarnings("ignore:.*carries on:UserWarning")

NOISE_CHECKS = 6  # an exact run may repeat a few points on purpose
# A scan of an integer from an exact minimum meets past points, which no file lists.
MET_AGAIN = {"integers": 10}
# Moving points onto an equality rounds differently on other processors. The batch under way is then
# not recognized and starts again, as it does in the release that wrote the sample.
UNDER_WAY = {"equality": 40}
NOISY = ("noisy", "noise-found")


@pytest.fixture(params=["readable", "outdated"])
def inner_state(request, monkeypatch):
    """The samples must also open once the strategies keep another inner state."""
    if request.param == "outdated":
        kinds = [skde.engine.Strategy]
        for kind in kinds:
            kinds.extend(kind.__subclasses__())
            monkeypatch.setattr(kind, "memory_version", -1)


def copy_sample(name, path):
    shutil.copy(calls.NEW_SAMPLES / f"{name}.ckpt", path)
    with np.load(calls.NEW_SAMPLES / f"{name}.npz") as known:
        return dict(known)


def rows(points):
    return {tuple(point) for point in points}


def keeps_population(result, known):
    """The results of the batch under way may displace up to half of the members."""
    lost = rows(known["population"]) - rows(result.population)
    return len(lost) <= len(known["population"]) // 2


@pytest.mark.parametrize("name", calls.RUNS)
def test_a_checkpoint_opens_whole(name, path, inner_state):
    known = copy_sample(name, path)
    opened, _ = calls.run(name, path, 0)
    if known["nfev"] - opened.nfev == UNDER_WAY.get(name):
        pytest.skip("the sample is from a processor that rounds differently")
    assert opened.nfev == known["nfev"]
    assert opened.npoints >= known["npoints"]
    assert keeps_population(opened, known)
    if name not in NOISY:
        np.testing.assert_array_equal(opened.x, known["x"])
        np.testing.assert_array_equal(opened.fun, known["fun"])


@pytest.mark.parametrize("name", calls.RUNS)
def test_a_run_carries_on_without_paying_again(name, path, inner_state):
    known = copy_sample(name, path)
    result, points = calls.run(name, path, 40)
    assert points and known["nfev"] + len(points) - result.nfev in (0, UNDER_WAY.get(name))
    if name not in NOISY:
        assert len(rows(points) & rows(known["points"])) <= NOISE_CHECKS + MET_AGAIN.get(name, 0)
        assert np.all(np.min(result.fun, axis=0) <= np.min(known["fun"], axis=0))

    again, _ = calls.run(name, path, 0)  # from the file that this version wrote
    assert again.nfev == result.nfev


@pytest.mark.parametrize(
    "name", ["rugged", "returned", "fit", "noisy", "wide", "screened", "front"]
)
def test_a_checkpoint_that_the_release_shipped_carries_on(name, path):
    sample = calls.SAMPLES / f"checkpoint-{name}-2.ckpt"
    shutil.copy(sample, path)
    opened, _ = calls.run(name, path, 0)
    with np.load(sample.with_suffix(".npz")) as known:
        assert opened.npoints == known["npoints"]
        assert keeps_population(opened, known)
        assert name in NOISY or np.array_equal(opened.fun, known["fun"])
    later, points = calls.run(name, path, 10)
    assert later.nfev == calls.CALLS_STORED + len(points)


def test_a_stored_optimizer_takes_results_by_ticket(inner_state):
    """It holds `auto` on the bowl with 40 points asked for, and the even tickets told."""
    optimizer = skde.Optimizer.load(calls.SAMPLES / "checkpoint-optimizer-2.ckpt")
    tickets, points = optimizer.pending
    assert (optimizer.result.npoints, len(tickets)) == (20, 20)
    optimizer.tell(bowl(points.T)[::-1], tickets=tickets[::-1])
    while not optimizer.done:
        optimizer.tell(bowl(optimizer.ask().T))
    assert optimizer.result.x == pytest.approx([1, 1, 1], abs=1e-4)


def test_a_finished_halving_search_is_not_run_again(path):
    shutil.copy(calls.NEW_SAMPLES / "halving.ckpt", path)
    calls.FITS.clear()
    search = calls.search("halving", checkpoint=path).fit(*calls.TABLE)
    assert calls.FITS[-1] == (search.best_params_["height"], 72)
    assert len(set(calls.FITS)) <= 5  # with the best of each round, and one other, as a check
    assert search.n_candidates_ == [18, 6, 2]
