"""Searches that time or patience ends, and what a search says of its bounds."""

import numpy as np
import pytest
from joblib import parallel_config
from scipy.stats import loguniform
from support.tuning import ONE_FOLD, bowl, search

from skde.tuning.sklearn import _search_loop


@pytest.fixture
def counting(monkeypatch):
    """Return a loss that takes one second on the search's clock."""
    calls = []
    for module in ("_search_loop", "_cross_validation"):
        clock = type("Clock", (), {"monotonic": staticmethod(calls.__len__)})
        monkeypatch.setattr(f"{_search_loop.__package__}.{module}.time", clock)
    return lambda model: calls.append(None) or bowl(model)


def batches(fitted):
    return np.bincount(fitted.cv_results_["generation"])[1:-1].tolist()


@pytest.mark.parametrize("n_iter", [None, 100_000])
def test_time_alone_ends_a_search_that_learns_after_each_candidate(counting, n_iter, capsys):
    fitted = search(loss=counting, n_iter=n_iter, max_time=25, progress=True, verbose=1)
    assert fitted.stop_reason_ == "max_time"
    assert len(fitted.cv_results_["params"]) == 25
    assert set(batches(fitted)) == {1}
    assert fitted.best_score_ > -0.01
    assert "92233" not in "".join(capsys.readouterr())  # the stand-in for no limit


def test_batches_by_the_clock_keep_the_workers_busy(counting):
    with parallel_config(backend="threading"):
        fitted = search(loss=counting, n_iter=None, max_time=120, n_jobs=8, cv=ONE_FOLD * 5)
    assert set(batches(fitted)) == {3}  # 15 fits in two waves of 8


def test_a_named_strategy_goes_on_past_what_it_planned_for(counting):
    fitted = search(loss=counting, n_iter=None, max_time=300, strategy="lshade")
    assert len(fitted.cv_results_["params"]) == 300
    assert fitted.best_score_ > -1e-3


def test_a_search_by_the_clock_resumes(counting, tmp_path):
    options = {"loss": counting, "n_iter": None, "max_time": 12, "checkpoint": tmp_path / "run"}
    first, second = (search(**options).cv_results_["params"] for _ in range(2))
    assert second[: len(first)] == first
    assert len(second) > len(first)


def test_no_limit_at_all_is_refused():
    with pytest.raises(ValueError, match="needs max_time or patience"):
        search(n_iter=None)


@pytest.mark.parametrize("n_iter", [40, None])
@pytest.mark.parametrize(("strategy", "opening"), [("auto", 8), ("jde", 6)])
def test_patience_counts_from_the_end_of_the_opening(strategy, opening, n_iter):
    fitted = search(
        loss=lambda model: bowl(model) > 0 and 1 + bowl(model),
        initial_params={"x": 1, "y": 1} if strategy == "auto" else None,
        n_iter=n_iter,
        patience=5,
        strategy=strategy,
        population_size=opening,
    )
    assert fitted.stop_reason_ == "patience"
    assert len(fitted.cv_results_["params"]) >= opening + 5


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (lambda model: np.log(model.x) + abs(model.y - 7), {"x": "lower"}),
        (lambda model: np.log(model.x) ** 2 - model.y, {"y": "upper"}),
        (lambda model: 0, {}),
    ],
)
def test_it_says_which_best_values_lie_on_a_bound(loss, expected, caplog):
    fitted = search({"x": loguniform(1e-3, 10), "y": range(15)}, loss, n_iter=25)
    assert fitted.params_on_bounds_ == expected
    assert len(caplog.messages) == len(expected)
    assert all(f"{name!r} on its {side} bound" in caplog.text for name, side in expected.items())
