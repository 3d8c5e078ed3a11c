"""How tests/samples/released-2 was written. It runs only with the source of commit ee05389:

    PYTHONPATH=that-source:tests python tests/released/make_samples_2.py

For each checkpoint, an .npz holds the points that had been evaluated and the result so far.
"""

import pickle

import numpy as np
from released import calls_2 as calls

if __name__ == "__main__":
    for name in calls.RUNS:
        path = calls.NEW_SAMPLES / f"{name}.ckpt"
        result, points = calls.run(name, path, calls.CALLS_STORED)
        fields = {key: result[key] for key in ("x", "fun", "nfev", "npoints", "population")}
        np.savez_compressed(path.with_suffix(".npz"), points=points, **fields)

    searches = {name: calls.search(name).fit(*calls.TABLE) for name in ("plain", "halving")}
    (calls.NEW_SAMPLES / "searches.pickle").write_bytes(pickle.dumps(searches, 4))
    calls.search("halving", checkpoint=calls.NEW_SAMPLES / "halving.ckpt").fit(*calls.TABLE)
