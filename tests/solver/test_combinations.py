"""Random calls over all options, in all faces, keep the promises that hold for every call.

To search further, raise `SEEDS`. A new option belongs in `draw_options`.
"""

import itertools
import warnings
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support.longruns import is_rechecking

import skde
from skde import Choice, Range

SEEDS = range(120)
# Each kind of variable: its entry in the bounds, a guess, and a test of its values.
KINDS = {
    "real": ((-3, 4), 1.0, lambda v: -3 <= v <= 4),
    "fixed": ((2, 2), 2.0, lambda v: v == 2),
    "free": ((None, None), 0.5, np.isfinite),
    "positive": ((0, None), 2.0, lambda v: v >= 0),
    "log": (Range(1e-3, 1e2, log=True), 0.1, lambda v: 1e-3 <= v <= 1e2),
    "angle": (Range(0, 6, periodic=True), 5.5, lambda v: 0 <= v <= 6),
    "count": (Range(-2, 5, integer=True), 1, lambda v: v in range(-2, 6)),
    "hour": (Range(0, 4, integer=True, periodic=True), 3, lambda v: v in range(4)),
    "step": (Range(0.1, 0.5, step=0.1), 0.3, lambda v: v in (0.1, 0.2, 0.3, 0.4, 0.5)),
    "size": (Choice([1, 1.5, 4], ordered=True), 1.5, lambda v: v in (1, 1.5, 4)),
    "option": (Choice([3, -1, 0.5, 2]), 2, lambda v: v in (3, -1, 0.5, 2)),
}
DISCRETE = ["fixed", "count", "hour", "step", "size", "option"]


class Trial:
    """A random problem with its options, and a log of the points at which it was evaluated."""

    rechecks = itertools.count(10**6)  # in place of visits, for the calls that check a checkpoint

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        pool = DISCRETE if rng.random() < 0.2 else list(KINDS)
        self.kinds = rng.choice(pool, rng.integers(1, 5), replace=False).tolist()
        self.named, self.asks, self.fails = rng.random(3) < (0.5, 0.25, 0.25)
        self.output = self.pick("value", "value", "noise", "residuals", "objectives")
        self.limit = self.pick(None, None, "returned", *["ball", "sum", "level"] * (not self.asks))
        self.guess = np.array([KINDS[kind][1] for kind in self.kinds], float)
        self.centre = self.guess + rng.normal(size=len(self.kinds))
        self.options = self.draw_options(seed)
        self.restart()

    def restart(self, interrupt_at=None):
        self.seen, self.visits, self.interrupt_at = [], Counter(), interrupt_at

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def draw_options(self, seed):
        pick, start = self.pick, self.point(self.guess)
        strategy = pick("auto", "auto", pick(*skde.strategies.names()))
        entries = [KINDS[kind][0] for kind in self.kinds]
        options = {
            "bounds": dict(zip(self.kinds, entries)) if self.named else entries,
            "strategy": strategy,
            "maxfev": pick(1, 9, 40) if strategy == "screened" else pick(1, 9, 60, 250),
            "record": True,
            "rng": seed,
        }
        earlier = ([start], [self.exact(self.guess)], [[self.margin(self.guess)]])
        optional = {
            "x0": start,
            "patience": pick(3, 30),
            "maxiter": pick(0, 2),
            "population_size": 12,
            "init": pick("sobol", "random"),
            "batch_size": pick(1, 7),
            "evaluated": earlier[: 3 if self.limit == "returned" else 2],
        }
        if self.output == "objectives":
            optional["front_size"] = 3
        else:
            optional |= {"noisy": self.output == "noise", "target": 0.3, "tol": 0.01}
            optional |= {"absolute_sigma" if self.output == "residuals" else "likelihood": True}
            optional |= {} if self.asks else {"polish": False}
        options |= {name: value for name, value in optional.items() if self.rng.random() < 0.25}
        if {"free", "positive"} & {*self.kinds}:
            options["x0"] = start
        if self.output == "residuals":
            options["residuals"] = True
        if self.asks:
            return options | ({"objectives": 2} if self.output == "objectives" else {})
        way = pick({}, {}, {"vectorized": True}, {"workers": map}, {"timeout": 60}, "stream")
        if way == "stream":
            options.pop("batch_size", None)
            way = {"updating": "async"}
        return options | {"updating": "deferred", "on_error": "worst"} | way

    def point(self, x):
        return dict(zip(self.kinds, x.tolist())) if self.named else x

    def array(self, point):
        return np.array([point[kind] for kind in self.kinds] if self.named else point, float)

    def exact(self, x):
        gaps = np.arcsinh(x - self.centre)
        if self.output == "residuals":
            return np.append(gaps, np.sin(gaps.sum()) + 0.1)
        value = (gaps**2 + 0.3 * np.sin(4 * gaps) ** 2).sum()
        return np.array([value, np.abs(gaps - 1).sum()]) if self.output == "objectives" else value

    def value(self, x):
        return (self.exact(x) ** 2).sum() if self.output == "residuals" else self.exact(x)

    def margin(self, x):
        """At most 0 where feasible, as the guess is."""
        if self.limit in ("sum", "level"):
            excess = x.sum() - self.guess.sum()
            return excess - 0.25 if self.limit == "sum" else abs(excess) - 2e-8
        return np.abs(x - self.guess).sum() - 2.25 if self.limit else -1.0

    def is_bad(self, x):
        return self.fails and x[0] > self.guess[0] + 1

    def evaluate(self, x):
        """Noise depends only on the point and its number of visits, so that runs repeat."""
        if is_rechecking():
            visit = next(self.rechecks)
        else:
            self.seen.append(x)
            visit = self.visits[x.tobytes()] = self.visits[x.tobytes()] + 1
        noise = np.random.default_rng([zlib.crc32(x.tobytes()), visit])
        result = self.exact(x) + (noise.normal(0, 0.1) if self.output == "noise" else 0)
        return result * np.nan if self.is_bad(x) else result

    def func(self, point):
        if self.interrupt_at is not None and len(self.seen) >= self.interrupt_at:
            self.interrupt_at = None
            raise KeyboardInterrupt
        x = self.array(point)
        if x.ndim == 2 and x.shape[1] > 1 and any(map(self.is_bad, x.T)):
            raise ArithmeticError
        results = np.apply_along_axis(lambda row: self.evaluate(row.copy()), 0, x)
        return (results, self.margins(point)) if self.limit == "returned" else results

    def margins(self, point):
        return np.apply_along_axis(self.margin, 0, self.array(point))[None]

    def run(self, path=None):
        if self.asks:
            return self.ask_and_tell(path)
        ones, total = np.ones(len(self.kinds)), self.guess.sum()
        constraints = {
            None: (),
            "returned": "returned",
            "ball": NonlinearConstraint(self.margins, -np.inf, 0),
            "sum": LinearConstraint(ones, -np.inf, total + 0.25),
            "level": LinearConstraint(ones, total, total),
        }[self.limit]
        solve = skde.pareto_front if self.output == "objectives" else skde.differential_evolution
        with ThreadPoolExecutor(1) as pool:
            workers = {"workers": pool} if self.options["updating"] == "async" else {}
            options = self.options | workers
            return solve(self.func, constraints=constraints, checkpoint=path, **options)

    def ask_and_tell(self, path):
        optimizer, rounds = skde.Optimizer(**self.options), 0
        while not optimizer.done:
            tickets, points = optimizer.ask_more(3) if self.fails else (None, optimizer.ask())
            if path is not None and (rounds := rounds + 1) in (1, 3, 9):
                optimizer.save(path)
                optimizer = skde.Optimizer.load(path)
            rows = [self.array(point) for point in points]
            margins = [[self.margin(x)] for x in rows] if self.limit else None
            optimizer.tell([self.evaluate(x) for x in rows], margins, tickets=tickets)
        return optimizer.result


def check_accounts(trial, result):
    table = result.evaluations
    rows = np.column_stack([table[name] for name in list(table)[: len(trial.kinds)]]).astype(float)
    assert all(KINDS[kind][2](v) for row in rows for kind, v in zip(trial.kinds, row))
    assert len(trial.seen) <= len(rows) <= result.npoints <= trial.options["maxfev"]
    assert not Counter(map(tuple, trial.seen)) - Counter(map(tuple, rows))
    if not trial.options.get("vectorized"):
        assert result.nfev == len(trial.seen)
    if (
        {*trial.kinds} <= {*DISCRETE}
        and trial.options.get("noisy") is False
        and trial.output != "residuals"
    ):
        assert max(trial.visits.values(), default=1) == 1


def check_answer(trial, result):
    usable = [x for x in trial.seen if trial.margin(x) < -1.9e-8 and not trial.is_bad(x)]
    if trial.output == "objectives":
        assert bool(len(result.x)) >= bool(usable)
        for point, values in zip(result.x, result.fun):
            assert trial.margin(trial.array(point)) <= 0
            assert np.array_equal(trial.exact(trial.array(point)), values)
            assert (result.fun <= values).all(axis=1).sum() == 1
        return
    x = trial.array(result.x)
    if usable or result.success:
        assert trial.margin(x) <= 0 and np.isfinite(result.fun)
    if usable and trial.output != "noise":
        assert result.fun == pytest.approx(trial.value(x), rel=1e-12)
        assert result.fun <= min(map(trial.value, usable)) * (1 + 1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_call_keeps_the_promises(seed, tmp_path):
    for text in ("attempting to polish", "points so far have failed", "seems to be linear"):
        warnings.filterwarnings("ignore", f".*{text}")
    trial = Trial(seed)
    whole = trial.run()
    streamed = trial.options.get("updating") == "async"
    if streamed and whole.message.startswith("The target"):
        return  # the points that are out are given up
    check_accounts(trial, whole)
    check_answer(trial, whole)
    if streamed or "The first error" in whole.message:
        return
    paid = len(trial.seen)
    trial.restart(trial.rng.integers(paid + 1))
    try:
        resumed = trial.run(tmp_path / "file")
    except KeyboardInterrupt:
        resumed = trial.run(tmp_path / "file")
    assert len(trial.seen) == paid
    for field in ("x", "fun", "nfev", "npoints", "nit", "message", "evaluations"):
        np.testing.assert_equal(resumed[field], whole[field], field)
