"""Checkpoints and saved optimizers of the first release open whole, and nothing is paid twice.

The rest of an old run need not be what it would have been. Never write the samples anew.
"""

import json
import shutil

import numpy as np
import pytest
from released import calls

import skde

pytestmark = pytest.mark.filterwarnings("ignore:.*carries on:UserWarning")

NOISE_CHECKS = 6  # an exact run may repeat a few points on purpose
# A scan of an integer from an exact minimum meets past points, which no file lists.
MET_AGAIN = {"auto-data": 10}
# For a local search or a batch of moved points under way, these files hold values but not points.
WITHOUT_POINTS = {
    "auto-polish",
    "auto-inequalities",
    "auto-equality",
    "best1bin-polish",
    "best1bin-equality",
}


def copy_sample(folder, name, tmp_path):
    """Return the path of a copy, and what was known when the sample was written."""
    sample = calls.SAMPLES / folder / f"{name}.ckpt"
    with np.load(sample.with_suffix(".npz")) as known:
        return shutil.copy(sample, tmp_path), dict(known)


def last_whole_step(path):
    with np.load(path) as file:
        header = json.loads(file["header"].tobytes())
        core = header["search"]["core"]["dict"]
        return {
            "fun": file[f"array{core['best_scores']['array']}"][0].imag,
            "npoints": core["npoints"],
            "nfev": header["solver"]["core"]["dict"]["nfev"],
            "population": file[f"array{core['points']['array']}"],
        }


def resume(name, path, most_calls):
    function, options = calls.RUNS[name]
    objective = calls.Recorded(function, lambda: len(objective.points) >= objective.most_calls)
    objective.most_calls = most_calls
    try:
        result = skde.differential_evolution(
            objective, calls.BOUNDS, rng=7, checkpoint=path, **options
        )
    except KeyboardInterrupt as error:
        result = error.skde_result
    return result, objective.points


def rows(points):
    return {tuple(point) for point in points}


def repeats(points, known):
    paid = rows(known["points"])
    return sum(tuple(point) in paid for point in points)


@pytest.mark.parametrize("name", calls.RUNS)
def test_a_checkpoint_opens_whole(name, tmp_path):
    path, known = copy_sample("checkpoints", name, tmp_path)
    least = last_whole_step(path) if name in WITHOUT_POINTS else known
    result, _ = resume(name, path, most_calls=0)
    assert known["fun"] <= result.fun <= least["fun"]
    evaluated = rows(np.column_stack([known["points"], known["values"]]))
    assert (*result.x, result.fun) in evaluated or least["fun"] == np.inf
    assert least["nfev"] <= result.nfev <= known["nfev"]
    assert result.npoints >= least["npoints"]
    assert "constraints" in calls.RUNS[name][1] or result.npoints == result.nfev
    assert result.nit >= known["nit"]
    # The batch under way may displace members. A generation of infeasible points needs no call.
    evolved = result.npoints >= least["npoints"] + len(least["population"]) > result.nfev
    replaced = rows(least["population"]) - rows(result.population)
    few = len(replaced) <= len(least["population"]) // 2
    assert few or (evolved and replaced.isdisjoint(rows(known["points"])))


@pytest.mark.parametrize("name", calls.RUNS)
def test_a_run_carries_on_without_paying_again(name, tmp_path):
    path, known = copy_sample("checkpoints", name, tmp_path)
    opened, _ = resume(name, shutil.copy(path, tmp_path / "copy"), most_calls=0)
    result, points = resume(name, path, most_calls=150)
    assert repeats(points, known) <= NOISE_CHECKS + MET_AGAIN.get(name, 0)
    assert result.nfev == opened.nfev + len(points)
    assert result.fun <= opened.fun
    assert bool(points) == (name != "auto-finished")

    again, _ = resume(name, path, most_calls=0)  # from the file that this version wrote
    assert (again.fun, again.nfev) == (result.fun, result.nfev)


@pytest.mark.parametrize("name", ["auto-start", "auto-descent", "auto-polish", "best1bin-polish"])
def test_a_stored_run_reaches_the_minimum(name, tmp_path):
    path, _ = copy_sample("checkpoints", name, tmp_path)
    assert resume(name, path, most_calls=10**6)[0].x == pytest.approx([1, 1, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("auto-data", {"args": (calls.CENTRE + 1, {"scale": 2, "label": "sample"})}),
        ("auto-equality", {"eq_tol": 1e-3}),
        ("auto-inequalities", {"constraints": ()}),
        ("ede", {"strategy": "ede"}),
    ],
)
def test_a_stored_run_still_refuses_another_problem(name, change, tmp_path):
    path, _ = copy_sample("checkpoints", name, tmp_path)
    function, options = calls.RUNS[name]
    with pytest.raises(ValueError, match="different problem"):
        skde.differential_evolution(
            function, calls.BOUNDS, rng=7, checkpoint=path, **options | change
        )


@pytest.mark.parametrize("name", calls.OPTIMIZERS)
def test_an_optimizer_opens_with_its_points_out(name, tmp_path):
    path, known = copy_sample("optimizers", name, tmp_path)
    own = calls.OPTIMIZERS[name]["strategy"] if name == "own" else None
    optimizer = skde.Optimizer.load(path, own)
    for field in ("x", "fun", "npoints", "population", "population_energies"):
        np.testing.assert_array_equal(optimizer.result[field], known[field], field)

    optimizer.tell([calls.valley(x) for x in known["out"]])  # results that arrive days later
    assert optimizer.result.npoints == known["npoints"] + len(known["out"])
    known["points"] = np.vstack([known["points"], known["out"]])
    objective = calls.Recorded(calls.valley)
    while len(objective.points) < 300 and not optimizer.done:
        optimizer.tell([objective(x) for x in optimizer.ask()])
    assert repeats(objective.points, known) <= NOISE_CHECKS
    assert optimizer.result.fun == calls.valley(optimizer.result.x) <= known["fun"]


@pytest.mark.parametrize("name", ["auto-start", "auto", "ede"])
def test_an_optimizer_asks_again_for_the_points_that_were_out(name, tmp_path):
    path, known = copy_sample("optimizers", name, tmp_path)
    np.testing.assert_array_equal(skde.Optimizer.load(path).ask(), known["out"])
