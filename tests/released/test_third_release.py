"""What the third release stored opens whole, and nothing is paid twice.

The rest of an old run need not be what it would have been. Never write the samples anew.
"""

import pickle

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from released import calls, calls_2, calls_3
from scipy.optimize import curve_fit
from sklearn.base import clone
from support.longruns import is_rechecking

import skde
from skde.benchmark import compare

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*carries on:UserWarning",
    "ignore::sklearn.exceptions.InconsistentVersionWarning",
)

NOISY = ("noisy", "race", "race-finished")
SPENT = ("spent", "race-finished", "front-finished")  # nothing is left of maxfev
NOISE_CHECKS = 6  # an exact run may repeat a few points on purpose
# A stage that was under way starts again, or a batch does if its repair rounds differently.
STARTED_AGAIN = ("fit-covariance", "likelihood", "polish", "record")


def unpack(name, folder):
    """Return the path of a copy, and what was known when the sample was written."""
    path = calls_3.unpack("checkpoints", name, folder)
    with np.load(path.with_suffix(".npz")) as known:
        return path, dict(known)


def resume(name, path, most_calls):
    function, points = calls_3.RUNS[name][0], []

    def objective(x):
        if not is_rechecking():
            if len(points) >= most_calls:
                raise KeyboardInterrupt
            points.append(repr(x if isinstance(x, dict) else x.tolist()))
        return function(x)

    return calls_3.run(name, path, objective), points


@pytest.mark.parametrize("name", calls_3.RUNS)
def test_a_checkpoint_opens_whole_and_carries_on(name, tmp_path):
    path, known = unpack(name, tmp_path)
    result, points = resume(name, path, 40)
    if name in STARTED_AGAIN:
        assert result.nfev > known["nfev"]
    else:
        assert result.nfev == known["nfev"] + len(points)
    if name not in (*NOISY, *STARTED_AGAIN):
        assert len(set(points) & set(known["points"])) <= NOISE_CHECKS
        assert np.all(np.min(result.fun, axis=0) <= np.min(known["fun"], axis=0) + 1e-12)
    if "record" in calls_3.RUNS[name][1] and name not in STARTED_AGAIN:
        assert len(result.evaluations["fun"]) == result.nfev

    again, _ = resume(name, path, 0)  # from the file that this version wrote
    assert again.nfev == result.nfev or name in NOISY


@pytest.mark.parametrize("name", [*SPENT, "fit-finished"])
def test_a_finished_run_keeps_its_answer_and_its_errors(name, tmp_path):
    path, known = unpack(name, tmp_path)
    result, points = resume(name, path, 1000)
    assert not points or name not in SPENT
    for field in known.keys() & {"x", "fun", "fun_se", "covariance"}:
        np.testing.assert_allclose(result[field], known[field], rtol=1e-4, err_msg=field)


@pytest.mark.parametrize(
    "name",
    ["start", "descent", "polish", "no-polish", "best1bin", "best1bin-start", "tuned", "immediate"],
)
def test_a_stored_run_reaches_the_minimum(name, tmp_path):
    result, _ = resume(name, unpack(name, tmp_path)[0], 10**6)
    assert result.x == pytest.approx([1, 1, 1], abs=1e-2)


@pytest.mark.parametrize("name", ["fit", "fit-covariance", "likelihood"])
def test_a_stored_fit_ends_with_its_errors(name, tmp_path):
    result, _ = resume(name, unpack(name, tmp_path)[0], 10**6)
    known_noise = {"sigma": 0.05, "absolute_sigma": True} if name == "likelihood" else {}
    popt, pcov = curve_fit(calls_3.decay, calls_3.TIME, calls_3.SIGNAL, **known_noise)
    assert result.x == pytest.approx(popt, rel=1e-3)
    assert result.covariance.diagonal() == pytest.approx(pcov.diagonal(), rel=0.05)


@pytest.mark.parametrize("name", calls_3.FITS)
def test_curve_fit_resumes(name, tmp_path):
    (popt, pcov), _ = calls_3.fit(name, unpack(name, tmp_path)[0])
    expected = curve_fit(calls_3.decay, calls_3.TIME, calls_3.SIGNAL)
    assert popt == pytest.approx(expected[0], rel=1e-4)
    assert pcov == pytest.approx(expected[1], rel=1e-2)


@pytest.mark.parametrize("cloned", [False, True])
@pytest.mark.parametrize("name", ["plain", "halving", "objects"])
def test_a_search_finds_its_candidates(name, cloned, tmp_path):
    path = calls_3.unpack("searches", name, tmp_path)
    before = {file: file.read_bytes().count(b'"fits"') for file in tmp_path.rglob("*.clones/*")}
    search, table = calls_3.search(name, checkpoint=path)
    search, table = (clone(search), [part[2:] for part in table]) if cloned else (search, table)
    calls_2.FITS.clear()
    search.fit(*table)
    # A few candidates are fitted again as a check.
    assert len(set(calls_2.FITS)) <= len(search.cv_results_["params"]) // 2 + 1
    after = {file: file.read_bytes().count(b'"fits"') for file in tmp_path.rglob("*.clones/*")}
    assert after == before


@pytest.mark.parametrize("name", ["plain", "halving"])
def test_a_pickled_search_predicts_and_can_be_fitted_again(name, tmp_path):
    path = calls_3.unpack("searches", name, tmp_path).with_suffix(".pickle")
    search = pickle.loads(path.read_bytes())
    assert search.get_params().keys() == calls_2.search(name).get_params().keys()
    assert search.predict(calls.TABLE[0]).tolist() == [search.best_params_["height"]] * 12
    assert search.fit(*calls_2.TABLE).best_params_["height"] == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize("name", ["auto", "best1bin", "jade-settings"])
def test_a_study_carries_on_with_its_pickled_sampler(name, tmp_path):
    sampler = calls_3.unpack("studies", name, tmp_path).with_suffix(".pickle")
    journal = calls_3.unpack("studies", "studies", tmp_path).with_suffix(".journal")
    study = optuna.load_study(
        study_name=name,
        storage=JournalStorage(JournalFileBackend(str(journal))),
        sampler=pickle.loads(sampler.read_bytes()),
    )
    old = study.trials
    study.optimize(calls.trial_value, 8)
    new = study.trials[len(old) :]
    assert not [trial.number for trial in new if trial.params in [each.params for each in old]]
    assert not [trial.number for trial in new if "opens" in trial.system_attrs["skde"]]
    assert min(trial.value for trial in new) < np.median([trial.value for trial in old[:12]])


def test_stored_results_stand_in_for_their_runs(tmp_path):
    table = calls_3.unpack("results", "runs", tmp_path).with_suffix(".csv")
    stored = skde.benchmark.Results.load(table)
    results = compare(**calls.COMPARISON, out=tmp_path)
    assert [run.cpu_seconds for run in results.runs] == [run.cpu_seconds for run in stored.runs]
    assert len(table.read_text().splitlines()) == 1 + len(calls.COMPARISON["solvers"])
