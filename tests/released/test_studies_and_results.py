"""Studies and benchmark results of the first release are carried on, not begun again."""

import gzip
import shutil
import statistics

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from released import calls

import skde
from skde.benchmark import compare

STORED = 45


def carry_on(name, tmp_path):
    journal = tmp_path / "journal"
    journal.write_bytes(
        gzip.decompress((calls.SAMPLES / "studies/studies.journal.gz").read_bytes())
    )
    strategy, budget = calls.STUDIES[name]
    study = optuna.load_study(
        study_name=name,
        storage=JournalStorage(JournalFileBackend(str(journal))),
        sampler=skde.DESampler(strategy, seed=7, budget=budget),
    )
    study.optimize(calls.trial_value, 12)
    return study.trials[:STORED], study.trials[STORED:]


@pytest.mark.parametrize("name", calls.STUDIES)
def test_a_study_carries_on_its_run(name, tmp_path):
    old, new = carry_on(name, tmp_path)
    assert not [trial.number for trial in new if trial.params in [each.params for each in old]]
    notes = [trial.system_attrs["skde"] for trial in new]
    if name == "auto":
        misses = [abs(trial.params["x"] - 1) + abs(trial.params["y"] - 1) for trial in new]
        assert min(misses) < 0.05  # far beyond twelve trials from cold
        return
    assert not [note for note in notes if "opens" in note]
    assert min(trial.value for trial in new) < statistics.median(t.value for t in old[:12])


def test_stored_results_stand_in_for_their_runs(tmp_path):
    stored = shutil.copy(calls.SAMPLES / "results/runs.csv", tmp_path)
    results = compare(**calls.COMPARISON, out=tmp_path)
    with open(stored) as file:
        assert len(file.readlines()) == 1 + len(calls.COMPARISON["solvers"])
    assert [run.solver for run in results.runs] == list(calls.COMPARISON["solvers"])
    assert all("skde=0.1.0 python=3.11.7 numpy=2.4.6" in run.versions for run in results.runs)
    assert [run.cpu_seconds for run in results.runs[:3]] == [0.0011, 0.0042, 0.0026]


def test_stored_results_still_refuse_other_settings(tmp_path):
    shutil.copy(calls.SAMPLES / "results/runs.csv", tmp_path)
    with pytest.raises(ValueError, match=r"settings|solver"):
        compare(**calls.COMPARISON | {"solvers": {"ede settings": "ede"}}, out=tmp_path)
