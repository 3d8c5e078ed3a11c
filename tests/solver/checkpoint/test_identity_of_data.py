"""However data reaches a function, other data never gets the stored answer in silence."""

import array
import collections
import datetime
import enum
import functools
import logging
import threading
import types

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import NonlinearConstraint
from support.longruns import assert_same, solve
from support.solver import bowl
from tqdm import tqdm

Kind = enum.Enum("Kind", "FIRST SECOND")


def loss(x, *data, **named):
    return bowl(x)


def quick(path, func=loss, **options):
    return solve(func, **{"maxiter": 1, "polish": False, "checkpoint": path} | options)


class Model:
    def __init__(self, data):
        self.data, self.calls = data, 0

    def __call__(self, x):
        self.calls += 1
        return bowl(x)

    def loss(self, x):
        return bowl(x)


class Slotted:
    __slots__ = ("data", "unset")

    def __init__(self, data):
        self.data = data


def script(data):
    """Return a function whose helper reads a global variable."""
    source = "def helper(x): return [y for _ in x]\ndef loss(x): return helper(x) and x @ x"
    exec(source, variables := {"__name__": "script", "y": data})
    return variables["loss"]


ROUTES = {
    "func.args[0]": lambda data: {"func": functools.partial(lambda _, x: bowl(x), data)},
    "func.y": lambda data: {"func": functools.partial(loss, y=data)},
    "func.data": lambda data: {"func": lambda x: loss(x, data)},
    "func.default": lambda data: {"func": lambda x, default=data: bowl(x)},
    "func.self.data": lambda data: {"func": Model(data).loss},
    "func.model.data": lambda data: {"func": lambda x, *, model=Model(data): model(x)},  # noqa: B008
    "func.helper.y": lambda data: {"func": script(data)},
    "args[0].data": lambda data: {"args": (Slotted(data),)},
    "constraints[0].data": lambda data: {"constraints": NonlinearConstraint(Model(data), 0, 99)},
}


@pytest.mark.parametrize("label", ROUTES)
@pytest.mark.parametrize("make", [np.ones, float], ids=["array", "number"])
def test_every_route_is_watched(label, make, path):
    first = quick(path, **ROUTES[label](make(2)))
    assert_same(quick(path, **ROUTES[label](make(2))), first)
    for extended in (2, 3):  # a save in between must not make it forget
        with pytest.warns(UserWarning, match="has changed") as caught:
            quick(path, maxiter=extended, **ROUTES[label](make(3)))
        assert f"the data in {label} has" in str(caught[0].message)


KINDS = {
    "mask": lambda n: np.ma.masked_equal([1, 2, 3], n),
    "index": lambda n: pd.Series([1.0, 2.0], index=[0, n]),
    "index of a frame": lambda n: pd.DataFrame({"y": [1.0]}, index=pd.to_datetime([n])),
    "range": range,
    "slice": slice,
    "deque": lambda n: collections.deque(["a", n]),
    "array": lambda n: array.array("d", [n]),
    "bytearray": bytearray,
    "date": lambda n: datetime.date(2020, 1, n),
    "enum": Kind,
    "spline": lambda n: CubicSpline([0, 1, 2], [0, n, 0]),
    "nested": lambda n: {"runs": [types.SimpleNamespace(days=range(n))]},
    "function": lambda n: lambda: n,
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_every_kind_of_data_is_watched(make, path):
    first = quick(path, args=(make(1),))
    assert_same(quick(path, args=(make(1),)), first)
    with pytest.warns(UserWarning, match=r"the data in args\[0\]"):
        quick(path, args=(make(2),))


def add_column(x, table):
    table["residual"] = table["y"] - x[0]
    return (table["residual"] ** 2).sum()


@pytest.mark.parametrize("route", ["args", "partial"])
def test_a_table_that_the_run_alters_is_still_watched(route, path):
    def fit(table, **options):
        if route == "args":
            return quick(path, add_column, args=(table,), **options)
        return quick(path, functools.partial(add_column, table=table), **options)

    table = pd.DataFrame({"y": [1.0, 2.0]})
    fit(table)
    fit(table, maxiter=2)  # as the run left it
    fit(pd.DataFrame({"y": [1.0, 2.0]}), maxiter=3)  # as it was read in
    with pytest.warns(UserWarning, match=r"the data in (args\[0\]|func.table) has changed"):
        fit(pd.DataFrame({"y": [3.0, 4.0]}))


def test_bookkeeping_draws_no_warning(path):
    def make():
        count, seen, lock, rng = 0, {}, threading.Lock(), np.random.default_rng()
        bar, logger = tqdm(disable=False, leave=False), logging.getLogger("fit")
        bar.close()

        def objective(x):
            nonlocal count
            with lock:
                count, seen[tuple(x)] = count + 1, rng.random()
            logger.debug(bar.n)
            return bowl(x)

        return objective

    kept = make()
    for maxiter, objective in enumerate([kept, kept, make()], start=1):
        assert quick(path, objective, maxiter=maxiter).nit == maxiter


def test_endless_and_huge_data_is_sampled(path):
    def make(last):
        ring = [Model(None), [str(n) for n in range(30_000)], np.zeros(10_000_001, "i1")]
        ring[0].data, ring[2][-1] = ring, last
        return lambda x: loss(x, ring)

    quick(path, make(0))
    with pytest.warns(UserWarning, match="the data in func.ring"):
        quick(path, make(1))
