"""How tests/samples/released-3 was written. It runs only with the source of commit d11fe50:

    PYTHONPATH=that-source:tests python tests/released/make_samples_3.py 3

With 1 or 2, and the source of 508913a or ee05389, it writes that release's pickled optimizers.
Beside each file, an .npz holds the points that had been evaluated and the result so far.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from released import calls, optimizers
from sklearn.base import clone

import skde
from skde.benchmark import compare

RELEASE = int(sys.argv[1])
FIELDS = ("x", "fun", "fun_se", "nfev", "npoints", "success", "covariance")
if RELEASE == 3:
    from released import calls_2, calls_3


def numbers(points):
    """Return named points as text, and others as they are."""
    return repr(points) if isinstance(points, dict | list) else points


def keep(path, result, **more):
    fields = {name: numbers(result[name]) for name in FIELDS if name in result}
    np.savez(path.with_suffix(".npz"), **fields, **more)


def write_checkpoints(folder):
    for name, (function, _, count) in calls_3.RUNS.items():
        if count is not None and count < 0:
            count += calls_3.run(name, None, function).nfev
        points = []

        def objective(x, function=function, points=points, count=count):
            if len(points) == count:
                raise KeyboardInterrupt
            points.append(repr(x if isinstance(x, dict) else x.tolist()))
            return function(x)

        result = calls_3.run(name, folder / f"{name}.ckpt", objective)
        assert (count is None) != result.message.startswith("The run was interrupted"), name
        keep(folder / name, result, points=points)
    for name, (_, count) in calls_3.FITS.items():
        _, seen = calls_3.fit(name, folder / f"{name}.ckpt", count)
        assert (folder / f"{name}.ckpt").exists()
        np.savez(folder / f"{name}.npz", points=seen)


def write_optimizers(folder):
    for name in optimizers.names(RELEASE):
        _, options, results = optimizers.OPTIMIZERS[name]
        bounds = calls.BOUNDS
        if name == "named":
            bounds = {key: calls_3.NAMED[key] for key in ("rate", "kind", "share")}
        optimizer, told = skde.Optimizer(bounds, rng=7, **options), 0
        while told < {"unused": 0, "start": 4, "screened": 20}.get(name, 70):
            points = optimizer.ask(4)
            optimizer.tell(*results(points))
            told += len(points)
        out = optimizer.ask(3) if told else []
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(optimizer, 4))
        if RELEASE == 3:
            optimizer.save(folder / f"{name}.ckpt")
        keep(folder / name, optimizer.result if told else {}, out=numbers(out))


def write_searches(folder):
    for name in ("plain", "halving", "objects"):
        search, table = calls_3.search(name, checkpoint=folder / f"{name}.ckpt")
        clone(search).fit(table[0][2:], table[1][2:])
        search.fit(*table)
        if name != "objects":
            (folder / f"{name}.pickle").write_bytes(
                pickle.dumps(calls_2.search(name).fit(*table), 4)
            )


def write_studies(folder):
    storage = JournalStorage(JournalFileBackend(str(folder / "studies.journal")))
    for name in ("auto", "best1bin", "jade-settings"):
        strategy, budget = calls.STUDIES[name]
        sampler = skde.DESampler(strategy, seed=7, budget=budget)
        study = optuna.create_study(storage=storage, study_name=name, sampler=sampler)
        study.optimize(calls.trial_value, 45)
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(sampler, 4))


def write_results(folder):
    compare(**calls.COMPARISON, out=folder)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    others = [write_checkpoints, write_searches, write_studies, write_results]
    for write in [write_optimizers, *others * (RELEASE == 3)]:
        samples = calls.SAMPLES.with_name(f"released-{RELEASE}".removesuffix("-1"))
        archive = samples / write.__name__.removeprefix("write_")
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder))
            shutil.make_archive(archive, "zip", folder)
