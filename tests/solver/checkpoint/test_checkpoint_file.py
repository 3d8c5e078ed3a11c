"""A file that does not fit gets an error that names the cause, and is left as it was."""

import dataclasses
import errno
import os
import pickle
import re
import shutil
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support.longruns import BOX, Recorder, assert_same, edit_header, solve, squared_length
from support.solver import bowl

import skde
from skde.strategies import JDE


def with_args(x, *args):
    return bowl(x)


def quick(path, **options):
    return solve(**{"func": with_args, "maxiter": 1, "polish": False, "checkpoint": path} | options)


def assert_refused(path, reason, **options):
    before, objective = path.read_bytes(), Recorder(with_args)
    with pytest.raises(ValueError, match=re.escape(reason)) as caught:
        quick(path, func=objective, **options)
    assert str(path) in str(caught.value)
    assert not objective.values
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@dataclasses.dataclass
class Settings:
    rate: float
    lock: object = dataclasses.field(default_factory=threading.Lock)


def table(last=3.0):
    return pd.DataFrame({"name": ["a", "b"], "size": [2.0, last], "day": pd.to_datetime([0, 1])})


def ball(lower, upper):
    return NonlinearConstraint(squared_length, lower, upper)


def margin(*args):
    return {"type": "ineq", "fun": with_args, "args": args}


POSITIVE = [(1, 5)] * 3
DIFFERENT = [
    ("bounds", BOX, [(-5, 5), (-5, 6), (-5, 5)], "bounds[1][1] was 5.0 and is now 6.0"),
    ("bounds", BOX, BOX[:2], "bounds had 3 entries and now has 2"),
    ("integrality", None, [0, 0, 1], "integrality[2] was False and is now True"),
    ("log_scale", None, True, "log_scale[0]"),
    ("strategy", "jde", "ede", "strategy was 'jde' and is now 'ede'"),
    ("strategy", skde.strategies.NMSIDE(), skde.strategies.NMSIDE(stagnation=8), "(stagnation)"),
    ("population_size", 12, 13, "population size was 12 and is now 13"),
    ("init", "random", "halton", "init was 'random'"),
    ("init", np.full((12, 3), 2), np.full((12, 3), 3), "init holds other data"),
    ("x0", [2, 2, 2], [2, 2, 3], "x0[2] was 2.0 and is now 3.0"),
    ("rng", 0, 1, "seed was 0 and is now 1"),
    ("constraints", (), ball(0, 50), "constraints had 0 entries"),
    ("constraints", ball(0, 50), ball(0, 51), "constraints[0] (ub) was 50.0"),
    ("constraints", LinearConstraint([1, 1, 1], 0), LinearConstraint([1, 2, 1], 0), "(A)"),
    ("constraints", margin(1), margin(2), "constraints[0]['args']"),
    ("args", (1,), (1, 2), "number of args was 1 and is now 2"),
    ("args", (1, "a"), (1, "b"), "args[1] holds other data"),
    ("args", (np.arange(6),), (np.arange(6).reshape(2, 3),), "args[0]"),
    ("args", ({"k": [1, None]},), ({"k": [2, None]},), "args[0]"),
    ("args", (table(),), (table(4.0),), "args[0]"),
    ("args", (table()["size"],), (table(4.0)["size"],), "args[0]"),
    ("args", (sparse.eye_array(3),), (2 * sparse.eye_array(3),), "args[0]"),
    ("args", (Settings(0.1),), (Settings(0.2),), "args[0]"),
    ("args", (10**30,), (10**30 + 1,), "args[0]"),
]


@pytest.mark.parametrize(("name", "old", "new", "reason"), DIFFERENT)
def test_another_problem_is_refused_by_name(name, old, new, reason, path):
    base = {"bounds": POSITIVE} if name == "log_scale" else {}
    quick(path, **base, **{name: old})
    assert_refused(path, reason, **base, **{name: new})


def test_eq_tol_and_scipys_settings_belong_to_the_problem(path):
    options = {"strategy": "rand1bin", "constraints": ball(4, 4)}
    quick(path, **options)
    assert_refused(path, "eq_tol was 1e-08 and is now 0.001", eq_tol=1e-3, **options)
    assert_refused(path, "(mutation) was the default and is now 0.4", mutation=0.4, **options)


def loop():
    items = [1, "a"]
    items.append(items)
    return items


ALIKE = [
    ("bounds", BOX, Bounds([-5.0] * 3, [5.0] * 3)),
    ("integrality", None, [False] * 3),
    ("strategy", "JDE", JDE()),
    ("rng", 0, None),
    ("rng", 0, np.int64(0)),
    ("args", (2, [1, 2]), [np.float32(2), np.array([1.0, 2.0])]),
    ("args", ({"a": 1, "b": {2, 3}},), ({"b": {3, 2}, "a": 1},)),
    ("args", (np.eye(3)[:2],), (np.asfortranarray(np.eye(3)[:2]),)),
    ("args", (np.nan, table(), loop()), (-np.nan, table(), loop())),
    ("args", (object(), lambda: 1, Settings(1)), (object(), lambda: 2, Settings(1))),
    (
        "constraints",
        LinearConstraint(np.eye(3), -4),
        LinearConstraint(sparse.eye_array(3), [-4] * 3),
    ),
]


@pytest.mark.parametrize(("name", "old", "new"), ALIKE)
def test_another_spelling_of_the_same_problem_is_accepted(name, old, new, path):
    first = quick(path, func=Recorder(with_args), **{name: old})
    assert_same(quick(path, func=Recorder(with_args, fail_at=0), **{name: new}), first)


def test_an_argument_that_the_run_fills_is_no_part_of_the_problem(path):
    def logged(x, log, offset):
        log.append(x)
        return bowl(x) + offset

    log = []
    quick(path, func=logged, args=(log, 1))
    assert quick(path, func=logged, args=(log, 1), maxiter=2).nfev == len(log) - 2 >= 36
    assert_refused(path, "args[1]", args=(log, 2))


def test_a_newer_format_is_refused(path):
    quick(path)
    edit_header(path, lambda header: header.update(version=99, kind="unheard of"))
    assert_refused(path, "newer format version 99")


@pytest.mark.parametrize("part", ["facts", "search", "solver", "arrays"])
def test_a_header_with_a_part_missing_is_damage(part, path):
    quick(path, func=Recorder(with_args))
    edit_header(path, lambda header: header.pop(part))
    assert_refused(path, f"damaged or is not an skde checkpoint: it lacks '{part}'")


def test_foreign_files_are_refused(path):
    for content in (b"", b"x,y\n1,2\n", pickle.dumps({"format": "skde-checkpoint"})):
        path.write_bytes(content)
        assert_refused(path, "not an skde checkpoint")
    with path.open("wb") as file:
        np.savez(file, header=np.array([{}], object))
    assert_refused(path, "not an skde checkpoint")
    path.unlink()
    skde.Optimizer(BOX).save(path)
    assert_refused(path, "open it with Optimizer.load")


def test_damage_anywhere_is_noticed_or_harmless(path):
    expected = quick(path, func=Recorder(with_args))
    good, rng = path.read_bytes(), np.random.default_rng(0)
    for length in rng.integers(len(good), size=20):
        path.write_bytes(good[:length])
        assert_refused(path, "damaged")
    for position in rng.integers(len(good), size=100):
        path.write_bytes(good[:position] + bytes([good[position] ^ 0x55]) + good[position + 1 :])
        try:
            assert_same(quick(path, func=Recorder(with_args, fail_at=0)), expected)
        except ValueError as error:
            assert "damaged" in str(error)


def test_bad_paths_fail_before_the_first_evaluation(tmp_path):
    (tmp_path / "file").touch()
    cases = [
        (tmp_path, IsADirectoryError, "is a directory"),
        (tmp_path / "absent" / "run", FileNotFoundError, "its directory does not exist"),
        (tmp_path / "file" / "run", OSError, "cannot write the checkpoint"),
        (True, TypeError, "checkpoint must be the path of a file"),
    ]
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        cases.append((tmp_path / "pipe", ValueError, "must name a regular file"))
    for bad, kind, reason in cases:
        with pytest.raises(kind, match=reason):
            quick(bad, func=Recorder(fail_at=0, error=AssertionError))
    with pytest.raises(ValueError, match="checkpoint_every"):
        quick(tmp_path / "run", checkpoint_every=-1)


def test_a_read_only_file_is_read_but_not_extended(path, monkeypatch):
    first = quick(path)
    monkeypatch.setattr(os, "access", lambda *_: False)  # chmod would not stop root
    assert_same(quick(path), first)
    with pytest.raises(PermissionError, match="read-only"):
        quick(path, maxiter=2)


def test_a_failed_save_warns_and_keeps_the_last_good_file(path, monkeypatch):
    def disk_full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(intermediate_result):
        if intermediate_result.nit == 3:
            good.append(path.read_bytes())
            monkeypatch.setattr(os, "fsync", disk_full)

    good, expected = [], solve()
    with pytest.warns(UserWarning, match="could not save .* No space left") as caught:
        assert_same(solve(checkpoint=path, checkpoint_every=0, callback=fill_the_disk), expected)
    assert len(caught) == 2  # the first failure and the last, not each
    assert [file.read_bytes() for file in path.parent.iterdir()] == good
    monkeypatch.undo()
    assert_same(solve(checkpoint=path), expected)


def test_a_failed_save_does_not_mask_the_users_exception(tmp_path):
    def vanish(x, convergence):
        shutil.rmtree(tmp_path)
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine") as caught:
        solve(checkpoint=tmp_path / "run", callback=vanish)
    assert "resumes" not in caught.value.__notes__[0]


def test_the_path_is_fixed_at_the_start_and_stale_scratch_is_cleared(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "run[1].0123abcd.partial").touch()
    (tmp_path / "run[1].mine.partial").touch()
    monkeypatch.chdir(tmp_path)
    quick("run[1]", callback=lambda x, convergence: os.chdir("elsewhere"))
    assert {p.name for p in tmp_path.rglob("*")} == {"elsewhere", "run[1]", "run[1].mine.partial"}


def test_a_second_run_on_the_path_is_refused_at_once(path):
    def intrude(x, convergence):
        with pytest.raises(BlockingIOError, match="another run is using"):
            solve(Recorder(fail_at=0), checkpoint=path)
        refusals.append(x)

    refusals = []
    first = solve(checkpoint=path, maxiter=2, callback=intrude)
    assert len(refusals) == 2
    assert_same(solve(checkpoint=path, maxiter=2), first)
    assert list(path.parent.iterdir()) == [path]
