"""SciPy's twelve strategies against their formulas."""

import numpy as np
import pytest
from support.strategies import BEST, SIZE, UNITS, VALUES, Probe, assert_terms

from skde.strategies import EDE, Classic

F = 0.3
# The coefficients of the target, of the best member, and of the donors.
FORMULAS = {
    "best1": (0, 1, [F, -F]),
    "best2": (0, 1, [F, F, -F, -F]),
    "rand1": (0, 0, [1, F, -F]),
    "rand2": (0, 0, [1, F, F, -F, -F]),
    "randtobest1": (0, F, [1 - F, F, -F]),
    "currenttobest1": (1 - F, F, [F, -F]),
}


@pytest.mark.parametrize("crossover", ["bin", "exp"])
@pytest.mark.parametrize("mutation", FORMULAS)
def test_mutation(mutation, crossover):
    target, best, donors = FORMULAS[mutation]
    mutants, _, _ = Probe(Classic(mutation + crossover, F, 1)).losses(20)
    assert_terms(mutants - target * UNITS - best * UNITS[BEST], donors)


@pytest.mark.parametrize("mutation", FORMULAS)
@pytest.mark.parametrize(
    ("crossover", "expected"), [("bin", 1 + 7 * 0.6), ("exp", (1 - 0.6**8) / (1 - 0.6))]
)
def test_the_mean_number_of_crossed_coordinates(mutation, crossover, expected):
    points = np.random.default_rng(0).random((500, 8))
    probe = Probe(Classic(mutation + crossover, F, 0.6), points, np.arange(500))
    assert (probe.losses(10)[0] != points).sum(axis=-1).mean() == pytest.approx(expected, abs=0.1)


def test_dither_draws_one_factor_for_each_generation():
    mutants, factors, _ = Probe(Classic("rand1bin", (0.5, 0.9), 1)).losses(300)
    assert np.allclose(-mutants.min(axis=-1), factors[:, None])
    assert np.quantile(factors, [0, 0.5, 1]) == pytest.approx([0.5, 0.7, 0.9], abs=0.03)


def test_a_tie_goes_to_the_trial():
    probe = Probe("rand1bin")
    trials = probe.step(VALUES)
    assert np.array_equal(probe.members.points, trials)


IMMEDIATE = [
    *((Classic(f"{name}bin", F, 1, updating="immediate"), FORMULAS[name][1]) for name in FORMULAS),
    (
        EDE(
            recombination=1,
            current_chance=0,
            elite=1,
            opposition=False,
            perturbation=False,
            updating="immediate",
        ),
        1,
    ),
]


@pytest.mark.parametrize(("strategy", "of_best"), IMMEDIATE, ids=[*FORMULAS, "ede"])
def test_immediate_updating_equals_one_member_at_a_time(strategy, of_best):
    # A twin whose trials all lose keeps its unit members, and so shows the donors of each trial.
    twin, probe = Probe(strategy), Probe(strategy)
    points, values, expected, asked = UNITS.copy(), VALUES.copy(), [], []

    def objective(x):
        return 0.9 * ((x - np.geomspace(0.01, 0.2, SIZE)) ** 2).sum(axis=-1)

    for _ in range(8):
        for row, coefficients in enumerate(twin.generation() - of_best * UNITS[BEST]):
            expected.append(trial := coefficients @ points + of_best * points[values.argmin()])
            if objective(trial) <= values[row]:
                points[row], values[row] = trial, objective(trial)
    while len(asked) < len(expected):
        asked.extend(trials := probe.ask())
        probe.tell(objective(trials))
    assert values.min() < VALUES.min()
    np.testing.assert_allclose(asked, expected, atol=1e-12)
