"""Exceptions and Ctrl-C lose nothing, and ``on_error="worst"`` goes on."""

import dataclasses
import math
import signal

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize, rosen
from support.longruns import (
    ALL_STRATEGIES,
    KINDS,
    SHELL,
    Recorder,
    assert_same,
    solve,
    squared_length,
)
from support.solver import bowl

import skde
from skde.strategies import JDE


@pytest.mark.parametrize("strategy", KINDS)
@pytest.mark.parametrize("kind", [KeyboardInterrupt, ValueError])
def test_an_exception_late_in_the_run_propagates_with_the_best_so_far(strategy, kind):
    error, late = kind("boom"), int(0.9 * solve(strategy=strategy, maxiter=4).nfev)
    objective = Recorder(fail_at=late, error=error)
    with pytest.raises(kind) as caught:
        solve(objective, strategy=strategy, maxiter=4)
    assert caught.value is error
    assert error.args == ("boom",)
    assert ".skde_result" in error.__notes__[0]
    result = error.skde_result
    assert (result.fun, result.nfev, result.success) == (min(objective.values), late, False)
    assert result.x.tolist() == objective.points[np.argmin(objective.values)].tolist()


@pytest.mark.parametrize("kind", [SystemExit, StopIteration, MemoryError])
@pytest.mark.parametrize("workers", [1, map])
def test_unusual_exceptions_propagate_too(kind, workers):
    with pytest.raises(kind) as caught:
        solve(Recorder(fail_at=5, error=kind), workers=workers)
    assert caught.value.skde_result.nfev == 5


def test_an_exception_in_the_first_call_carries_no_result_and_leaves_no_file(tmp_path):
    with pytest.raises(KeyError) as caught:
        solve(Recorder(fail_at=0, error=KeyError), checkpoint=tmp_path / "run")
    assert caught.value.skde_result is None
    assert not list(tmp_path.iterdir())


def test_an_exception_that_takes_no_attributes_propagates():
    class Sealed(Exception):
        def __setattr__(self, name, value):
            if name != "__traceback__":
                raise AttributeError(name)

    with pytest.raises(Sealed):
        solve(Recorder(fail_at=20, error=Sealed))


def test_an_exception_in_a_callback_or_a_constraint_carries_the_result():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(callback=lambda x, convergence: 1 / 0, noisy=False)
    assert caught.value.skde_result.nfev == 24
    with pytest.raises(OSError) as caught:
        solve(constraints=NonlinearConstraint(Recorder(squared_length, 30, OSError), 0, 25))
    assert squared_length(caught.value.skde_result.x) <= 25


def test_an_exception_in_the_users_polish_keeps_its_gains():
    objective = Recorder(rosen, fail_at=24 + 40)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(objective, maxiter=1, polish=minimize)
    assert caught.value.skde_result.fun == min(objective.values) < min(objective.values[:24])


def test_an_interrupted_polish_never_offers_an_infeasible_point():
    def reckless(func, x, **_):
        func(np.ones(3))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(bowl, constraints=SHELL, polish=reckless)
    assert squared_length(caught.value.skde_result.x) >= 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Signalling(JDE):
    """Gets a real Ctrl-C at the worst moment: with its state half changed."""

    def select(self, run, trials):
        super().select(run, trials)
        if run.generation in SIGNALS_DUE:
            SIGNALS_DUE.clear()
            signal.raise_signal(signal.SIGINT)


SIGNALS_DUE = []


@pytest.fixture
def default_sigint():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_inside_the_strategy_waits_for_a_consistent_state(tmp_path, default_sigint):
    options = {"strategy": Signalling(), "checkpoint": tmp_path / "run", "noisy": False}
    SIGNALS_DUE.append(3)
    with pytest.raises(KeyboardInterrupt):
        solve(Recorder(), **options)
    rest = Recorder()
    result = solve(rest, **options)
    assert_same(result, solve(strategy=Signalling(), noisy=False))
    assert len(rest.values) == result.nfev - 5 * 12


@pytest.mark.parametrize("strategy", ALL_STRATEGIES)
def test_on_error_worst_goes_on_and_counts(strategy):
    failures = []

    def fragile(x):
        if x[0] < -1:
            failures.append(x)
            raise RuntimeError("diverged")
        return bowl(x)

    result = solve(fragile, strategy=strategy, on_error="worst")
    assert result.nfailed == len(failures) > 0
    assert result.fun < 1e-10


@pytest.mark.parametrize("vectorized", [False, True])
def test_only_the_points_at_fault_fail_in_objective_and_constraints(vectorized):
    def refuse_below(limit, index, function):
        def guarded(x):
            if np.any(x[index] < limit):
                failures.extend([index] * (x.size == 3))
                raise RuntimeError("out of range")
            return function(x)

        return guarded

    failures = []
    constraint = {"type": "ineq", "fun": refuse_below(-2, 1, lambda x: 0.5 - x[2])}
    result = solve(
        refuse_below(-2, 0, bowl), constraints=constraint, vectorized=vectorized, on_error="worst"
    )
    assert set(failures) == {0, 1}
    assert result.nfailed == len(failures)
    assert result.x == pytest.approx([1, 1, 0.5], abs=1e-6)


@pytest.mark.parametrize("broken", ["func", "constraints"])
def test_the_cause_is_shown_when_every_point_fails(broken):
    def typo(x):
        return {}["speed"]

    options = {"func": typo} if broken == "func" else {"constraints": {"type": "eq", "fun": typo}}
    with pytest.warns(UserWarning, match="all 12 points so far have failed.*KeyError: 'speed'"):
        result = solve(on_error="worst", **options)
    assert not result.success
    assert result.nfailed == result.npoints
    assert f"KeyError: 'speed' ({__file__}, line" in result.message


def test_on_error_worst_hides_neither_ctrl_c_nor_a_malformed_value():
    with pytest.raises(KeyboardInterrupt):
        solve(Recorder(fail_at=20), on_error="worst")
    with pytest.raises(RuntimeError, match="must return a scalar value"):
        solve(lambda x: None, on_error="worst")


@pytest.mark.parametrize(
    ("func", "guess", "best"),
    [
        (lambda x: math.exp(x[0]) - 2 * x[0], 0, math.log(2)),
        (lambda x: x[0] - 2 * math.log(x[0]), 1, 2),
    ],
)
def test_arithmetic_that_fails_where_no_bound_vouched_for_it_is_a_failed_point(func, guess, best):
    result = minimize(func, [guess], method=skde.minimize_method, options={"rng": 0})
    assert result.success and result.x == pytest.approx([best], abs=1e-5)


@pytest.mark.parametrize(
    ("func", "options", "error"),
    [
        (lambda x: math.exp(x[0]), {"bounds": [(0, 1e9)]}, OverflowError),
        (lambda x: math.log(x[0]), {"bounds": None, "x0": [0]}, ValueError),
        (lambda x: int("one" if x[0] else 1), {"bounds": None, "x0": [0]}, ValueError),
    ],
    ids=["within bounds", "at the guess", "no arithmetic"],
)
def test_other_errors_still_propagate(func, options, error):
    with pytest.raises(error):
        skde.differential_evolution(func, rng=0, **options)
