"""How tests/samples/released was written. It runs only with the source of commit 508913a:

    PYTHONPATH=that-source:tests python tests/released/make_samples.py

Beside each file, an .npz holds the points that had been evaluated and the result so far.
"""

import gzip
import pickle

import numpy as np
import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from released import calls

import skde
from skde.benchmark import compare

FIELDS = ("x", "fun", "nit", "npoints", "population", "population_energies")


def keep(path, points, values, result, **more):
    fields = {name: result[name] for name in FIELDS if result is not None}
    np.savez_compressed(path.with_suffix(".npz"), points=points, values=values, **fields, **more)


def moment(name, driver):
    """Tell whether the run is in the phase that the sample is named after."""
    search, local = driver._search, driver._ledger.local
    phase, run = search.phase, search.run
    if name.endswith("polish"):
        return local is not None and local.polish
    return {
        "auto-start": True,
        "auto-descent": phase == "descend" and run.npoints > 40,
        "auto-scan": phase == "scan" and run.npoints > 80,
        "auto-restart": phase == "restart",
        "auto-finished": False,
        "auto-inequalities": local is not None,
        "auto-equality": local is not None,
        "auto-integers": phase == "evolve" and run.generation > 2,
    }.get(name, phase != "descend" and local is None and run.generation > 3)


def write_checkpoints(folder):
    driver_class, drivers = skde.solver._driver.Driver, []
    solve = driver_class.solve
    driver_class.solve = lambda self: drivers.append(self) or solve(self)
    for name, (function, options) in calls.RUNS.items():
        path, seen = folder / f"{name}.ckpt", []

        def stop(name=name, seen=seen):
            seen.append(moment(name, drivers[-1]))
            return sum(seen) > (9 if "equal" in name or "polish" in name else 2)

        objective = calls.Recorded(function, stop)
        try:
            result = skde.differential_evolution(
                objective, calls.BOUNDS, rng=7, checkpoint=path, **options
            )
            assert name == "auto-finished", name
        except KeyboardInterrupt as error:
            result = error.skde_result
        keep(path, objective.points, objective.values, result, nfev=result.nfev)
        print(name, drivers[-1]._search.phase, result.nfev, result.npoints)
    driver_class.solve = solve


def write_optimizers(folder):
    for name, options in calls.OPTIMIZERS.items():
        optimizer = skde.Optimizer(calls.BOUNDS, rng=7, **options)
        objective = calls.Recorded(calls.valley)
        while len(objective.values) < (4 if name == "auto-start" else 45):
            optimizer.tell([objective(x) for x in optimizer.ask(4)])
        out = optimizer.ask(5)
        path = folder / f"{name}.ckpt"
        optimizer.save(path)
        keep(path, objective.points, objective.values, optimizer.result, out=out)


def write_studies(folder):
    journal = folder / "studies.journal"
    storage = JournalStorage(JournalFileBackend(str(journal)))
    studies = []
    for name, (strategy, budget) in calls.STUDIES.items():
        sampler = skde.DESampler(strategy, seed=7, budget=budget)
        studies.append(optuna.create_study(storage=storage, study_name=name, sampler=sampler))
        studies[-1].optimize(calls.trial_value, 45)
    (folder / "studies.journal.gz").write_bytes(gzip.compress(journal.read_bytes(), mtime=0))
    journal.unlink()


def write_pickles(folder):
    searches = {
        name: skde.DESearchCV(
            calls.Level(),
            calls.HEIGHTS,
            n_iter=12,
            cv=2,
            scoring=calls.closeness,
            random_state=7,
            strategy=strategy,
        ).fit(*calls.TABLE)
        for name, strategy in {"auto": "auto", "ede": calls.SETTINGS["ede"]}.items()
    }
    samplers = {
        name: skde.DESampler(strategy, seed=7, budget=80)
        for name, strategy in {"default": "auto", "named": "ede", **calls.SETTINGS}.items()
    }
    optuna.create_study(sampler=samplers["default"]).optimize(calls.trial_value, 15)
    (folder / "searches.pickle").write_bytes(pickle.dumps(searches, 4))
    (folder / "samplers.pickle").write_bytes(pickle.dumps(samplers, 4))


def write_results(folder):
    compare(**calls.COMPARISON, out=folder)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    for write in write_checkpoints, write_optimizers, write_studies, write_pickles, write_results:
        folder = calls.SAMPLES / write.__name__.removeprefix("write_")
        folder.mkdir(parents=True)
        write(folder)
