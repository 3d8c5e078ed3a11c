import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import load_iris
from sklearn.neighbors import KNeighborsClassifier
from support.benchmark import SAMPLE, results_with

import skde
from skde import benchmark


@pytest.fixture
def ax():
    return Figure().add_subplot()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_convergence_shows_the_median_between_the_quartiles(tmp_path, ax):
    results = results_with({"p": {"a": [1, 10, 100, 1e3, 1e9], "b": [5] * 5}}, tmp_path)
    assert benchmark.plot_convergence(results, ax=ax) is ax
    assert [lines(ax)[name][-1, 1] for name in "ab"] == [100, 5]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {10, 1e3}
    assert ax.get_yscale() == "log"


def test_boxes_show_zeros_and_count_runs_with_no_value(tmp_path, ax):
    results = results_with({"p": {"a": [0, 0, 0], "b": [1, 3, np.inf]}}, tmp_path)
    assert benchmark.plot_boxes(results, "p", ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    assert ax.get_xlim()[0] < lines(ax)["exactly 0"][0, 0] < 1
    assert [text.get_text() for text in ax.texts] == ["1 with no value"]


@pytest.mark.parametrize("optimum", [7, None])
def test_boxes_show_the_evaluations_if_every_run_got_there(ax, optimum):
    problem = benchmark.Problem("p", lambda x: 7 + (x[0] > 0.1), [(0, 1)], optimum=optimum)
    results = benchmark.compare(problem, "random", budget=200, runs=5)
    needed = [run.curve_evaluations[-1] for run in results.runs]
    drawn = np.concatenate(
        [line.get_xdata() for line in benchmark.plot_boxes(results, ax=ax).lines]
    )
    assert (drawn.min(), drawn.max()) == (min(needed), max(needed))
    assert "evaluations" in ax.get_xlabel()


def test_targets_end_at_the_share_reached(ax):
    results = benchmark.Results.load(SAMPLE)
    benchmark.plot_targets(results, ax=ax)
    for row in results.summary():
        assert lines(ax)[row["solver"]][-1, 1] == pytest.approx(row["reached"])


def test_controls_of_a_comparison_follow_the_schedule(ax):
    solver = benchmark.Solver("nmside", polish=False)
    results = benchmark.compare("rastrigin", solver, budget=3000, runs=2)
    rates = lines(benchmark.plot_controls(results, ax=ax))["CR"][:, 1]
    assert np.all(np.diff(rates) >= 0)
    assert rates[0] < 0.7 < 0.88 < rates[-1] <= 0.9


def test_history_and_controls_of_one_result(ax):
    result = skde.differential_evolution(
        lambda x: x @ x, [(-5, 4)] * 2, strategy="ede", maxfev=500, rng=0
    )
    assert lines(benchmark.plot_history(result, ax, label="ede"))["ede"][-1, 1] == result.fun
    assert ax.get_yscale() == "log"
    controls = benchmark.plot_controls(result, ax=Figure().add_subplot())
    assert lines(controls)["F"][-1, 1] == 0.5


def test_history_of_a_fitted_search(ax):
    search = skde.DESearchCV(
        KNeighborsClassifier(),
        {"n_neighbors": range(1, 70)},
        n_iter=4,
        cv=2,
        scoring=["f1_macro", "accuracy"],
        refit="accuracy",
        random_state=0,
    )
    with pytest.raises(ValueError, match="not fitted"):
        benchmark.plot_history(search, ax)
    search.fit(*load_iris(return_X_y=True))
    best = lines(benchmark.plot_history(search, ax, label="best"))["best"]
    assert best[-1].tolist() == [4, search.best_score_]
    assert ax.get_ylabel() == "mean test accuracy"
    with pytest.raises(ValueError, match="f1_macro, accuracy"):
        benchmark.plot_history(search, ax, metric="recall")


def test_what_cannot_be_drawn_is_named(tmp_path, ax):
    two = results_with({"p": {"a": [1]}, "q": {"a": [1]}}, tmp_path)
    with pytest.raises(ValueError, match="which problem"):
        benchmark.plot_convergence(two, ax=ax)
    with pytest.raises(ValueError, match="no record of F and CR"):
        benchmark.plot_controls(benchmark.Results.load(SAMPLE), solver="scipy", ax=ax)
    with pytest.raises(ValueError, match="no history"):
        benchmark.plot_history({"fun": 1}, ax)
    unknown = benchmark.compare(benchmark.Problem("p", sum, [(0, 1)]), "random", budget=5, runs=1)
    with pytest.raises(ValueError, match="optimum is known"):
        benchmark.plot_targets(unknown, ax=ax)


def test_a_report_copes_with_awkward_errors(tmp_path):
    errors = {"none": [np.inf] * 2, "zeros": [0, 0], "below": [-1e-9, 1e-320], "close": [21, 21.1]}
    results = results_with({name: {"a": values} for name, values in errors.items()}, tmp_path)
    pictures = [path for path in benchmark.report(results, tmp_path) if path.suffix == ".png"]
    assert [path.stem for path in pictures] == ["convergence", "boxes", "controls", "targets"]
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in pictures)


def test_without_matplotlib_tables_are_still_written(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    results = benchmark.Results.load(SAMPLE)
    assert tmp_path / "summary.csv" in benchmark.report(results, tmp_path, pictures=False)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        benchmark.report(results, tmp_path)
