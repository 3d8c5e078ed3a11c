"""The comparison of halving searches runs, and repeats."""

import pytest

from skde.benchmark.tuning import compare_halving


def test_each_search_gets_a_held_out_score_for_each_seed():
    scores = compare_halving(["linear"], seeds=[3, 3], n_candidates=3, min_resources=2000)
    assert list(scores["linear"]) == ["halving", "random", "full"]
    assert all(-5 < first == second < 0 for first, second in scores["linear"].values())


def test_an_unknown_task_is_refused():
    with pytest.raises(ValueError, match="Choose from features"):
        compare_halving(["trees"])
