"""Simulations whose outputs are rounded or rippled, and that give their constraints too."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen
from support.solver import Watched, box
from support.strategies import run

from skde import Optimizer, differential_evolution
from skde.strategies import Auto

BEAM_BOUNDS, BEAM_COST = [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.724852
SPOILS = {
    "exact": lambda y, x: y,
    "6 digits": lambda y, x: float(f"{y:.6g}"),
    "float32": lambda y, x: float(np.float32(y)),
    "ripple": lambda y, x: y * (1 + 1e-6 * np.sin(1e7 * x @ np.sqrt(2 + np.arange(len(x))))),
}
spoils = pytest.mark.parametrize("spoil", SPOILS.values(), ids=SPOILS)


def welded_beam(spoil):
    def simulate(x):
        weld, length, height, width = x
        arm = np.hypot(length, weld + height) / 2
        moment = 8**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
        direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * arm / moment
        shear = np.sqrt(direct**2 + direct * twist * length / arm + twist**2)
        buckling = 102_372.4 * height * width**3 * (1 - 0.0282346 * height)
        loads = [shear / 13_600, 16.8 / (width * height**2), 6000 / buckling, weld / width]
        cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
        return spoil(cost, x), [spoil(load, x) - 1 for load in loads]

    return simulate


@spoils
@pytest.mark.parametrize("seed", range(2))
def test_a_design_is_found_within_its_simulations(spoil, seed):
    simulate = Watched(welded_beam(spoil))
    result = differential_evolution(
        simulate, BEAM_BOUNDS, constraints="returned", maxfev=300, rng=seed
    )
    assert len(simulate.calls) == 300
    assert result.maxcv == 0
    assert result.fun == pytest.approx(BEAM_COST, rel=2e-4)


@spoils
def test_separate_constraints_cost_one_simulation_for_each_point(spoil):
    simulate = Watched(welded_beam(spoil))
    loads = NonlinearConstraint(lambda x: simulate(x)[1], -np.inf, 0)
    result = differential_evolution(
        lambda x: simulate(x)[0], BEAM_BOUNDS, constraints=loads, maxfev=300, rng=0
    )
    assert len(np.unique(simulate.points, axis=0)) <= 300
    assert result.fun == pytest.approx(BEAM_COST, rel=1e-3)


@spoils
def test_ask_and_tell_follows_the_constraints_as_well(spoil):
    optimizer, simulate = Optimizer(BEAM_BOUNDS, maxfev=300, rng=0), welded_beam(spoil)
    while not optimizer.done:
        optimizer.tell(*zip(*map(simulate, optimizer.ask())))
    assert optimizer.result.fun == pytest.approx(BEAM_COST, rel=2e-4)


@spoils
def test_descents_pay_on_rough_values_too(spoil):
    def error(descent):
        options = {"strategy": Auto(descent=descent), "polish": descent, "maxfev": 600, "rng": 0}
        result = differential_evolution(lambda x: spoil(rosen(x) + 100, x), box(4), **options)
        return rosen(result.x)

    assert error(True) < min(0.05, error(False))


def test_rounding_seldom_hides_a_narrow_slanting_valley():
    def error_left(seed):
        turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(6, 6)))[0]

        def error(x):
            return (((x - 1) @ turn * np.logspace(0, 3, 6)) ** 2).sum()

        options = {"maxfev": 600, "rng": seed}
        return error(
            differential_evolution(lambda x: float(f"{100 + error(x):.7g}"), box(6), **options).x
        )

    assert sum(error_left(seed) < 0.01 for seed in range(8)) >= 6


@pytest.mark.parametrize("seed", range(3))
def test_a_bad_offer_does_no_harm(seed):
    optimizer = Optimizer(box(8), x0=np.full(8, 1.01), maxfev=200, rng=seed)
    optimizer.offer([np.full(8, 4.0)], [rosen(np.full(8, 4.0))])
    run(optimizer, lambda points: rosen(points.T))
    assert optimizer.result.fun < 1e-8


def test_good_offers_are_used_at_once():
    optimizer = Optimizer(box(8), maxfev=2000, noisy=False, rng=0)
    for _ in range(3):
        optimizer.tell(rosen(optimizer.ask().T))
    near = 1 + 0.01 * np.random.default_rng(0).normal(size=(100, 8))
    optimizer.offer(near, rosen(near.T))
    optimizer.tell(rosen(optimizer.ask().T))  # it may have been planned already
    assert np.abs(optimizer.ask() - 1).max() < 0.1
