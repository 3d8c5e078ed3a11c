"""The search of `auto` for orders, bits and staircases."""

import numpy as np
import pytest

from skde import Choice, Optimizer, Permutation, Range, differential_evolution
from skde.benchmark import orders


def ring(size):
    """Return the length of a tour of towns on a circle, and its minimum."""
    towns = np.exp(2j * np.pi * np.random.default_rng(0).permutation(size) / size)

    def length(order):
        return np.abs(towns[order] - np.roll(towns[order], 1)).sum()

    return length, 2 * size * np.sin(np.pi / size)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e9, 1e12)])
def test_a_tour_is_found_in_any_units(scale, offset):
    length, least = ring(20)
    result = differential_evolution(
        lambda order: offset + scale * length(order), Permutation(20), maxfev=2500, rng=0
    )
    assert length(result.x) == pytest.approx(least)


def test_random_keys_in_a_plain_box_are_annealed():
    length, least = ring(20)
    result = differential_evolution(
        lambda x: length(x.argsort()), [(0, 1)] * 20, maxfev=4000, rng=0
    )
    assert result.fun == pytest.approx(least)


def test_a_bare_call_ends_by_itself_when_runs_agree():
    length, least = ring(12)
    result = differential_evolution(length, Permutation(12), rng=0)
    assert (result.fun, result.success) == (pytest.approx(least), True)
    assert result.nfev < 30_000


def test_a_run_has_cooled_by_the_time_that_maxiter_ends_it():
    length, _ = ring(40)

    def mean_length(**limit):
        runs = (differential_evolution(length, Permutation(40), rng=n, **limit) for n in range(3))
        return np.mean([result.fun for result in runs])

    assert mean_length(maxiter=3) < 1.15 * mean_length(maxfev=4 * 15 * 40)


def test_one_run_alone_is_no_success():
    length, least = ring(20)
    result = differential_evolution(length, Permutation(20), maxfev=4000, rng=0)
    assert (result.fun, result.success) == (pytest.approx(least), False)


def test_every_kind_of_variable_stays_valid_under_a_constraint():
    length, least = ring(10)
    space = {
        "tour": Permutation(10),
        "bits": Range(0, 1, integer=True, size=12),
        "wood": Choice(["ash", "elm", "oak"]),
        "hour": Range(0, 24, integer=True, periodic=True),
        "size": (0, None),
    }

    def cost(x):
        if x["hour"] == 12:
            return np.nan, [0]
        rest = (x["wood"] != "elm") + abs(x["hour"] - 3) + (x["size"] - 2) ** 2
        return length(x["tour"]) - x["bits"] @ np.arange(12) + rest, [x["bits"].sum() - 3]

    x0 = {"tour": range(10), "bits": np.ones(12), "wood": "ash", "hour": 0, "size": 1}
    result = differential_evolution(cost, space, x0=x0, constraints="returned", maxfev=5000, rng=0)
    assert result.fun == pytest.approx(least - 9 - 10 - 11, abs=1e-4)


def test_a_smooth_problem_is_not_annealed():
    optimizer, phases = Optimizer([(-5, 5)] * 4, maxfev=1500, rng=0), set()
    while not optimizer.done:
        x = optimizer.ask()
        phases.add(optimizer.phase)
        optimizer.tell((x**2 - np.cos(5 * x)).sum(axis=1))
    assert "descend" in phases
    assert "anneal" not in phases


def test_saving_with_points_out_changes_nothing(tmp_path):
    length, _ = ring(15)

    def asked(reload):
        optimizer, seen, phases = Optimizer(Permutation(15), rng=0), [], set()
        for turn in range(40):
            tickets, tours = optimizer.ask_more(9)
            phases.add(optimizer.phase)
            if reload and turn % 8 == 7:
                optimizer.save(tmp_path / "file")
                optimizer = Optimizer.load(tmp_path / "file")
            optimizer.tell(list(map(length, tours)), tickets=tickets)
            seen += tours
        assert "anneal" in phases
        return seen

    assert asked(True) == asked(False)


def test_the_makespan_of_the_benchmark():
    order, makespan = [2, 0, 3, 1], orders.flow_shop(np.random.default_rng(0), 4)
    ends = np.zeros(11)
    for minutes in np.random.default_rng(0).integers(1, 100, (10, 4)).T[order]:
        for machine in range(10):
            ends[machine + 1] = max(ends[machine + 1], ends[machine]) + minutes[machine]
    assert makespan(order) == ends[-1]


def test_the_benchmark_prints_its_duels(capsys):
    pytest.importorskip("pymoo")
    orders.main(["--sizes", "9", "--seeds", "0", "--budget", "100"])
    assert capsys.readouterr().out.count(" of 1 |") == 2
