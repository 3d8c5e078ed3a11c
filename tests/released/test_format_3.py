"""The samples of the newest formats open whole. Never write them anew."""

import json
import pickle
import shutil

import numpy as np
import pytest
from released import calls_2, calls_3, make_format_3
from scipy.optimize import curve_fit
from scipy.special import voigt_profile
from support.longruns import Recorder, edit_header

import skde

pytestmark = pytest.mark.filterwarnings("ignore:.*carries on:UserWarning")


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(make_format_3.ARCHIVE, tmp_path)
    return tmp_path


def keep_only_the_core(header):
    header["search"] |= {"strategy": None, "selection": None}
    header["solver"]["private"] = {}
    assert '"class"' not in json.dumps(header)


@pytest.mark.parametrize("core_only", [False, True])
@pytest.mark.parametrize("name", make_format_3.RUNS)
def test_a_run_keeps_its_results_with_or_without_its_inner_state(name, core_only, folder):
    path, known = folder / f"{name}.ckpt", json.loads((folder / "known.json").read_text())[name]
    if core_only:
        edit_header(path, keep_only_the_core)
    objective = Recorder(calls_3.RUNS[name][0], 20)
    result = calls_3.run(name, path, objective)
    assert result.nfev == known.pop("nfev") + len(objective.values)
    assert np.all(np.min(result.fun, axis=0) <= np.min(known["fun"], axis=0) + 1e-12)
    for field in known if name.endswith("finished") else ():
        np.testing.assert_allclose(result[field], known[field], rtol=1e-4, err_msg=field)


def test_a_fit_resumes_and_refuses_another_model(folder):
    with pytest.raises(ValueError, match="different problem"):
        calls_3.fit("curve_fit", folder / "curve_fit.ckpt", model=lambda t, a, k, c: a * t + k + c)
    (popt, _), _ = calls_3.fit("curve_fit", folder / "curve_fit.ckpt")
    assert popt == pytest.approx(
        curve_fit(calls_3.decay, calls_3.TIME, calls_3.SIGNAL)[0], rel=1e-4
    )


@pytest.mark.parametrize("pickled", [False, True])
def test_an_optimizer_takes_the_results_of_its_points(pickled, folder):
    path = folder / "optimizer.ckpt"
    optimizer = skde.Optimizer.load(path)
    if pickled:
        optimizer = pickle.loads(path.with_suffix(".pickle").read_bytes())
    tickets, points = optimizer.pending
    optimizer.tell([make_format_3.misplacement(point) for point in points], tickets=tickets)
    result = optimizer.result
    assert len(result.evaluations["fun"]) == make_format_3.TOLD + make_format_3.OUT
    assert result.fun == make_format_3.misplacement(result.x)
    optimizer.save(path)


def test_a_search_fits_only_to_check_and_to_refit(folder):
    search, table = calls_3.search("objects", checkpoint=folder / "search.ckpt")
    calls_2.FITS.clear()
    assert len(search.fit(*table).cv_results_["params"]) == 6
    assert len({height for height, _ in calls_2.FITS}) == 2


def test_pickled_fits_keep_their_numbers_and_their_model(folder):
    fit, many = pickle.loads((folder / "fits.pickle").read_bytes())
    assert fit.x == pytest.approx([1, 0.5], rel=0.05)
    assert fit.predict([0.0]) == pytest.approx(voigt_profile(0, *fit.x))
    assert many.x == pytest.approx(np.array([fit.x, fit.x]), rel=1e-4)
    assert many.success.all()
