"""How tests/samples/format-3.zip was written, by the first source to have that format:

    PYTHONPATH=tests python tests/released/make_format_3.py

It has checkpoints of version 3 of every kind, an optimizer pickled as one, and a search's
checkpoint of version 2, and pickled results of fits. known.json holds each run's result so far.
"""

import json
import pickle
import shutil
import tempfile
from pathlib import Path

import numpy as np
from released import calls, calls_3
from scipy.special import voigt_profile
from support.longruns import Recorder

import skde
from skde.fitting._fit import fit
from skde.fitting._many import fit_many

ARCHIVE = calls.SAMPLES.with_name("format-3.zip")
RUNS = ("start", "rugged", "named", "returned", "fit-finished", "race-finished", "front")
ORDER = {"route": skde.Permutation(list("abcdef")), "weights": skde.Range(-1, 1, size=2)}
PLACES = np.linspace(-4, 4, 21)
TOLD, OUT = 30, 3


def misplacement(point):
    misplaced = sum(item != wanted for item, wanted in zip(point["route"], "abcdef"))
    return misplaced + float(point["weights"] @ point["weights"])


def write(folder):
    known = {}
    for name in RUNS:
        function, _, count = calls_3.RUNS[name]
        result = calls_3.run(name, folder / f"{name}.ckpt", Recorder(function, count))
        fields = result.keys() & {"fun", "fun_se", "nfev", "covariance"}
        known[name] = {field: np.asarray(result[field]).tolist() for field in sorted(fields)}
    (folder / "known.json").write_text(json.dumps(known))
    calls_3.fit("curve_fit", folder / "curve_fit.ckpt", 20)

    optimizer = skde.Optimizer(ORDER, rng=7, record=True)
    for _ in range(TOLD):
        optimizer.tell([misplacement(point) for point in optimizer.ask(1)])
    optimizer.ask_more(OUT)
    optimizer.save(folder / "optimizer.ckpt")
    (folder / "optimizer.pickle").write_bytes(pickle.dumps(optimizer, 4))

    curve = voigt_profile(PLACES, 1.0, 0.5) * (1 + 0.01 * np.sin(7 * PLACES))
    fits = (
        fit(voigt_profile, PLACES, curve, p0=[1, 1], bounds=(0, 9)),
        fit_many(voigt_profile, PLACES, [curve, curve], p0=[1, 1], bounds=(0, 9)),
    )
    (folder / "fits.pickle").write_bytes(pickle.dumps(fits, 4))

    search, table = calls_3.search("objects", checkpoint=folder / "search.ckpt")
    search.fit(*table)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        shutil.make_archive(ARCHIVE.with_suffix(""), "zip", scratch)
