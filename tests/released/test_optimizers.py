"""An `Optimizer` that any release saved or pickled opens, with its results and its points out."""

import ast
import pickle
import zipfile

import numpy as np
import pytest
from released import calls, optimizers

import skde

pytestmark = pytest.mark.filterwarnings("ignore:.*carries on:UserWarning")

FOLDERS = {1: "released", 2: "released-2", 3: "released-3"}
SAMPLES = [(release, name, "pickle") for release in FOLDERS for name in optimizers.names(release)]
SAMPLES += [(3, name, "ckpt") for name in optimizers.names(3)]


def load(release, name, kind, folder):
    """Return the optimizer, what was known when it was stored, and the path of a copy."""
    with zipfile.ZipFile(calls.SAMPLES.with_name(FOLDERS[release]) / "optimizers.zip") as file:
        path, known = (
            file.extract(f"{name}.{kind}", folder),
            dict(np.load(file.open(f"{name}.npz"))),
        )
        if kind == "pickle":
            return pickle.loads(file.read(f"{name}.pickle")), known, path
    return skde.Optimizer.load(path, calls.Wander() if name == "own" else None), known, path


@pytest.mark.parametrize(("release", "name", "kind"), SAMPLES)
def test_it_opens_whole_and_carries_on(release, name, kind, tmp_path):
    optimizer, known, path = load(release, name, kind, tmp_path)
    results, told = optimizers.OPTIMIZERS[name][2], 0
    if name != "unused":
        out = ast.literal_eval(str(known["out"])) if name == "named" else known["out"]
        np.testing.assert_equal(optimizer.pending[1][: len(out)], out)
        np.testing.assert_equal(optimizer.result.fun, known["fun"])
        assert optimizer.result.npoints == known["npoints"]
        optimizer.tell(*results(out))  # results that arrive days later
        told = known["npoints"] + len(out)
    for _ in range(4):
        optimizer.tell(*results(points := optimizer.ask(4)))
        told += len(points)
    result = pickle.loads(pickle.dumps(optimizer)).result
    assert result.npoints == told
    assert name != "named" or len(result.evaluations["fun"]) == told
    if kind == "ckpt":
        optimizer.save(path)


def test_an_old_file_is_not_overwritten_by_another_optimizer(tmp_path):
    with pytest.raises(ValueError, match="holds results"):
        skde.Optimizer(calls.BOUNDS).save(load(3, "auto", "ckpt", tmp_path)[2])
