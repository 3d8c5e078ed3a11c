"""`Optimizer.save` and `Optimizer.load`."""

import collections
import dataclasses
import pickle

import numpy as np
import pytest
from support.longruns import (
    ALL_STRATEGIES,
    BOX,
    age_private_state,
    assert_same,
    bumpy,
    edit_header,
    solve,
)
from support.solver import bowl

from skde import Choice, Optimizer
from skde.engine import Batch, Strategy, stored
from skde.strategies import NMSIDE, Classic


@pytest.fixture
def path(tmp_path):
    return tmp_path / "lab.ckpt"


def finish(optimizer, function=bumpy):
    while not optimizer.done:
        optimizer.tell(function(optimizer.ask().T))
    return optimizer.result


def finish_through_file(optimizer, path, strategy=None):
    """Save and load before each ask, and between each ask and its tell."""

    def reloaded():
        optimizer.save(path)
        return Optimizer.load(path, strategy)

    while not (optimizer := reloaded()).done:
        points = optimizer.ask(9)
        optimizer = reloaded()
        np.testing.assert_equal(optimizer.ask(), points)
        optimizer.tell(bumpy(points.T))
    return optimizer.result


@pytest.mark.parametrize(
    "strategy",
    [*ALL_STRATEGIES, NMSIDE(stagnation=1), Classic("best2exp", 0.6, updating="immediate")],
)
def test_a_loaded_optimizer_goes_on_exactly(strategy, path):
    first, second = (Optimizer(BOX, strategy, maxfev=50, population_size=12, rng=0) for _ in "12")
    assert_same(finish_through_file(first, path), finish(second))


def test_all_arguments_and_offered_points_are_kept(path):
    def make():
        optimizer = Optimizer(
            zip([0, 1e-3, 2], [9, 10, 2]),
            "jde",
            maxiter=3,
            tol=1e-9,
            target=-np.inf,
            init=np.random.default_rng(0).uniform(1, 2, (6, 3)),
            x0=[3, 0.1, 2],
            integrality=[1, 0, 0],
            log_scale=[0, 1, 0],
            rng=1,
        )
        optimizer.offer([[1, 1, 2]], [-99.0])
        return optimizer

    assert_same(finish_through_file(make(), path), finish(make()))


def test_new_limits_extend_a_finished_search(path):
    optimizer = Optimizer(BOX, "jde", maxfev=150, rng=0)
    finish(optimizer)
    optimizer.save(path)
    assert Optimizer.load(path).done
    extended = finish(Optimizer.load(path, maxfev=400))
    assert_same(extended, finish(Optimizer(BOX, "jde", maxfev=400, rng=0)))


def test_a_limit_cannot_cut_off_points_that_are_out(path):
    optimizer = Optimizer(BOX, "jde")
    optimizer.ask(10)
    optimizer.save(path)
    with pytest.raises(ValueError, match="maxfev=5"):
        Optimizer.load(path, maxfev=5)


@stored
@dataclasses.dataclass
class Stride:
    length: np.float32
    uses: int = dataclasses.field(init=False, default=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Jitter(Strategy):
    shrink: float = 0.9

    def settle(self, run, evaluated):
        run.population = evaluated
        run.memory.stride, run.memory.shared = Stride(np.float32(1)), evaluated.points

    def propose(self, run):
        stride = run.memory.stride
        stride.length, stride.uses = stride.length * self.shrink, stride.uses + 1
        noise = run.rng.normal(size=run.memory.shared.shape) * stride.length / stride.uses
        return Batch(run.box.clip(run.memory.shared + noise))


def test_a_strategy_of_the_users_is_passed_to_load(path):
    first, second = (Optimizer(BOX, Jitter(), maxfev=60, population_size=9, rng=0) for _ in "12")
    assert_same(finish_through_file(first, path, Jitter()), finish(second))
    with pytest.raises(ValueError, match=r"'jitter'.*Optimizer.load\(path, strategy\)"):
        Optimizer.load(path)
    with pytest.raises(ValueError, match=r"\(shrink\) was the default and is now 0.5"):
        Optimizer.load(path, Jitter(shrink=0.5))


def test_state_that_is_not_plain_data_is_refused_and_the_old_file_kept(path):
    class Hoarder(Jitter):
        def settle(self, run, evaluated):
            super().settle(run, evaluated)
            run.memory.recent = collections.deque()

    optimizer = Optimizer(BOX, Hoarder())
    optimizer.save(path)
    before = path.read_bytes()
    optimizer.tell(bumpy(optimizer.ask().T))
    with pytest.raises(TypeError, match="cannot store a deque"):
        optimizer.save(path)
    assert path.read_bytes() == before


def test_unfit_files_are_refused(path):
    with pytest.raises(FileNotFoundError):
        Optimizer.load(path)
    solve(checkpoint=path)
    with pytest.raises(ValueError, match=r"differential_evolution\(checkpoint"):
        Optimizer.load(path)
    edit_header(path, lambda header: header.update(version=99))
    with pytest.raises(ValueError, match="newer"):
        Optimizer.load(path)


def test_points_that_were_out_still_count_when_only_the_core_can_be_read(path):
    optimizer = Optimizer(BOX, "jde", population_size=10, maxfev=3000, rng=0)
    optimizer.tell(bowl(optimizer.ask().T))
    points = optimizer.ask()
    optimizer.save(path)
    edit_header(path, age_private_state)
    with pytest.warns(UserWarning, match="carries on"):
        optimizer = Optimizer.load(path)
    optimizer.save(path)
    optimizer = Optimizer.load(path)
    np.testing.assert_equal(optimizer.ask(), points)
    optimizer.tell(bowl(points.T))
    assert optimizer.result.npoints == 20
    assert optimizer.result.fun <= bowl(points.T).min()
    assert finish(optimizer, bowl).fun < 1e-8


def told(optimizer, offset=0.0):
    optimizer.tell(bowl(optimizer.ask(4).T) + offset)
    return optimizer


def assert_kept(optimizer, path, reason):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        optimizer.save(path)
    assert path.read_bytes() == before


def test_two_copies_do_not_overwrite_each_others_results(path):
    told(Optimizer(BOX, rng=0)).save(path)
    first, second, idle = (Optimizer.load(path) for _ in range(3))
    told(first).save(path)
    for other in (told(second, offset=1.0), idle, Optimizer(BOX, rng=0)):
        assert_kept(other, path, "holds results that this optimizer lacks")
    told(first).save(path)


def test_offered_results_are_kept_too(path):
    Optimizer(BOX, evaluated=([[1, 1, 1]], [0.0])).save(path)
    assert_kept(Optimizer(BOX), path, "holds results")


def test_a_file_whose_results_it_holds_is_replaced(path, tmp_path):
    path.touch()
    Optimizer([(0, 1)]).save(path)
    optimizer = told(Optimizer(BOX, rng=0))
    for file in (path, tmp_path / "other", path):
        told(optimizer).save(file)
    again = Optimizer(BOX, rng=0)  # the same script, run once more
    for _ in range(5):
        told(again)
    again.save(path)
    assert Optimizer.load(path).result.npoints == again.result.npoints


def test_no_other_file_is_overwritten(path):
    path.write_text("my notes")
    assert_kept(Optimizer(BOX), path, "not an skde checkpoint")
    path.unlink()
    solve(checkpoint=path)
    assert_kept(Optimizer(BOX), path, "another kind of checkpoint")


@pytest.mark.parametrize("strategy", ["auto", "ede", Jitter()])
def test_a_pickled_optimizer_goes_on_exactly(strategy):
    first, second = (Optimizer(BOX, strategy, maxfev=90, population_size=12, rng=0) for _ in "12")
    first.note = "plate 7"
    while not first.done:
        points = first.ask(9)
        first = pickle.loads(pickle.dumps(first))
        first.tell(bumpy(points.T))
    assert_same(first.result, finish(second))
    assert first.note == "plate 7"


def test_a_pickle_names_no_class_of_the_engine_and_keeps_any_options():
    assert b"skde.engine" not in pickle.dumps(told(Optimizer(BOX)))
    optimizer = Optimizer({"loss": Choice([abs, round]), "x": (0, 1)}, rng=0)
    points = optimizer.ask()
    assert pickle.loads(pickle.dumps(optimizer)).ask() == points
