import math

import numpy as np
import pytest
from scipy import stats
from support.benchmark import results_with

from skde.benchmark import Problem, Results, compare

LOW, MIXED, HIGH = [1, 2, 3, 4, 5], [1.5, 2.5, 3.5, 4.5, 0.5], [11, 12, 13, 14, 19]


@pytest.mark.parametrize("unit", [1, 1e-200])
def test_description_of_a_sample(tmp_path, unit):
    (row,) = results_with({"p": {"a": [0, 2 * unit, 7 * unit]}}, tmp_path).statistics()
    found = [row[name] / unit for name in ("best", "worst", "median", "mean", "std")]
    assert found == pytest.approx([0, 7, 2, 3, math.sqrt(13)])
    assert row["success_rate"] == pytest.approx(1 / 3 if unit == 1 else 1)


def test_p_values_are_scipys_and_holm_steps_down(tmp_path):
    rivals = {"p": HIGH, "q": MIXED, "r": [4.5, 6, 7, 8, 9]}
    results = results_with({name: {"a": LOW, "b": b} for name, b in rivals.items()}, tmp_path)
    plain, adjusted = results.tests(holm=False), results.tests()
    p, q, r = (stats.mannwhitneyu(LOW, b).pvalue for b in rivals.values())
    assert [row["rank_sum_p"] for row in plain] == pytest.approx([p, q, r])
    assert [row["rank_sum_p"] for row in adjusted] == pytest.approx([3 * p, q, 2 * r])
    welch = [stats.ttest_ind(LOW, b, equal_var=False).pvalue for b in rivals.values()]
    assert [row["t_test_p"] for row in plain] == pytest.approx(welch)


def test_holm_keeps_the_order_and_can_turn_wins_into_ties(tmp_path):
    results = results_with({name: {"a": LOW, "b": HIGH} for name in "pqrstuv"}, tmp_path)
    assert {row["rank_sum"] for row in results.tests(holm=False)} == {"win"}
    assert {row["rank_sum"] for row in results.tests()} == {"tie"}


def test_wins_ties_and_losses(tmp_path):
    pairs = {"p": (LOW, HIGH), "q": (LOW, MIXED), "r": (HIGH, LOW), "s": (MIXED, HIGH)}
    results = results_with({name: dict(zip("ab", pair)) for name, pair in pairs.items()}, tmp_path)
    for reference, counts in ("a", (2, 1, 1)), ("b", (1, 1, 2)):
        found = [(row["wins"], row["ties"], row["losses"]) for row in results.wins(reference)]
        assert found == [counts, counts]


@pytest.mark.parametrize(
    ("ours", "theirs", "rank_sum", "t_test"),
    [
        ([0] * 5, [0] * 5, "tie", "tie"),
        ([0] * 5, [1] * 5, "win", "win"),
        (np.multiply(LOW, 1e-200), np.multiply(HIGH, 1e-200), "win", "win"),
        ([np.inf] * 5, LOW, "loss", "tie"),
        ([np.inf] * 5, [np.inf] * 5, "tie", "tie"),
        ([1], [2], "tie", "tie"),
    ],
)
def test_degenerate_samples(tmp_path, ours, theirs, rank_sum, t_test):
    (row,) = results_with({"p": {"a": ours, "b": theirs}}, tmp_path).tests()
    assert (row["rank_sum"], row["t_test"]) == (rank_sum, t_test)


def test_friedman_ranks_leave_out_incomplete_problems(tmp_path):
    table = {"p": [1, 2, 3], "q": [1, 3, 2], "r": [5, 5, 9], "incomplete": [9, 1]}
    errors = {name: {s: [value] for s, value in zip("abc", row)} for name, row in table.items()}
    results = results_with(errors, tmp_path)
    ranks, p_value = results.friedman()
    assert ranks == pytest.approx({"a": 3.5 / 3, "b": 6.5 / 3, "c": 8 / 3})
    assert p_value == pytest.approx(stats.friedmanchisquare([1, 1, 5], [2, 3, 5], [3, 2, 9]).pvalue)
    assert [row["solver"] for row in results.summary()] == ["a", "b", "c"]


@pytest.mark.parametrize("optimum", [7, None])
def test_solvers_that_all_get_there_are_ranked_by_speed(optimum):
    problem = Problem(
        "bowl", lambda x: 7 + x[0] ** 2 + x[1] ** 2, [(-5, 4)] * 2, vectorized=True, optimum=optimum
    )
    results = compare(problem, ["nmside", "auto"], budget=3000, runs=4)
    assert max(run.value for run in results.runs) < 7 + 1e-8
    assert results.friedman()[0] == {"auto": 1, "nmside": 2}
    assert results.tests()[0]["rank_sum"] == "loss"


def test_with_no_optimum_runs_are_measured_against_the_best_found():
    problem = Problem("ledge", lambda x: 7 + (x[0] > 0.1), [(0, 1)])
    results = compare(problem, "random", budget=7, runs=12)
    needed = [run.curve_evaluations[-1] for run in results.runs if run.value == 7]
    (row,) = results.statistics()
    assert 0 < row["found_best"] == len(needed) / 12 < 1
    assert row["evaluations_to_best"] == pytest.approx(np.mean(needed))


def test_dimensions_in_one_folder_are_kept_apart(tmp_path):
    for dimension in 2, 3:
        compare("sphere", "random", dimension=dimension, budget=5, runs=1, out=tmp_path)
    assert Results.load(tmp_path).problems == ["sphere (D=2)", "sphere (D=3)"]


def test_bad_arguments_of_the_tests(tmp_path):
    results = results_with({"p": {"a": LOW, "b": HIGH}}, tmp_path)
    with pytest.raises(ValueError, match="choose from a, b"):
        results.tests("c")
    with pytest.raises(ValueError, match="alpha"):
        results.tests(alpha=5)


def test_duels_count_ties_as_half_and_put_the_toughest_rival_first(tmp_path):
    errors = {
        "p": {"a": [1, 3], "weak": [4, 5], "strong": [1 + 1e-7, 2]},
        "q": {"a": [1e-12, 1e-10], "weak": [1e-11, 7], "strong": [0, 0]},  # 1e-8 is solved
    }
    results = results_with(errors, tmp_path)
    assert [row["duels_won"] for row in results.tests()] == [1, 0.75, 0.375, 0.5]
    strong, weak = results.duels()
    assert (strong["rival"], strong["duels_won"], weak["duels_won"]) == ("strong", 0.4375, 0.875)
    assert weak["standard_error"] == pytest.approx(stats.sem([1, 0.75]))
    assert results.duels("weak")[0]["duels_won"] == 1 - weak["duels_won"]
