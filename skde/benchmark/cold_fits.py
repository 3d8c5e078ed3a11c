"""How often fits are right from cold, and how fast: ``python -m skde.benchmark.cold_fits --help``.

Each seed draws for each model new parameters, noise of 0.3% to 5% of the signal, 60 to 300
observations, even or uneven and unsorted, and units from 1e-9 to 1e9 for x and 1e-15 to 1e15 for y.
A fit is *right* if its sum of squares is within 0.1% of that of a local fit from the truth, or
lower, and it is no alias. It is *silently wrong* if not, and nothing was said. A *false alarm* is a
warning about a right fit.
"""

from __future__ import annotations

import argparse
import inspect
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin
from scipy import optimize, special

import skde
from skde.numerics import Floats

STYLES = {
    "none": "no guess and no bounds",
    "rough": "a guess off by up to a factor of 3; places by 20% of the range, waves by 30%",
    "bounded": "no guess, and bounds from 1/20 to 20 times the truth; places within the data",
    "plain": "no guess, and a model that takes only plain numbers",
}
# The kinds of parameter, and their powers of the units of x and of y.
_UNITS = {
    "height": (0, 1),
    "slope": (-1, 1),
    "area": (1, 1),
    "place": (1, 0),
    "length": (1, 0),
    "period": (1, 0),
    "variance": (2, 0),
    "rate": (-1, 0),
    "frequency": (-1, 0),
    "phase": (0, 0),
    "number": (0, 0),
}


def _bell(x: Any, place: Any, width: Any) -> Any:
    return exp(-0.5 * ((x - place) / width) ** 2)


def _lorentz(x: Any, place: Any, width: Any) -> Any:
    return 1 / (1 + ((x - place) / width) ** 2)


class Curve(NamedTuple):
    """A model of x from `first` to `first` + 1, with each parameter's kind and usual value."""

    model: Callable[..., Any]
    parameters: str
    first: float = 0.005

    def read(self) -> tuple[np.ndarray, Floats]:
        """Return the kinds and the usual values. Places are written from the first x."""
        words = self.parameters.split()
        kinds = np.array(words[::2])
        return kinds, np.array(words[1::2], float) + (kinds == "place") * self.first


CURVES = {
    "recovery": Curve(
        lambda x, a, b, t: a * (1 - b * exp(-x / t)), "height 1 number 1.9 length .2"
    ),
    "two decays": Curve(
        lambda x, a, k, b, q, c: a * exp(-k * x) + b * exp(-q * x) + c,
        "height 1 rate 30 height .8 rate 4 height .2",
    ),
    "population": Curve(
        lambda x, top, first, k: top / (1 + (top / first - 1) * exp(-k * x)),
        "height 1 height .04 rate 8",
    ),
    "inhibition": Curve(
        lambda x, top, half, stop: top * x / (half + x + x**2 / stop),
        "height 2 length .1 length .3",
    ),
    "dose response": Curve(
        lambda x, low, high, half, n: low + (high - low) / (1 + (x / half) ** n),
        "height .1 height 1 length .3 number 3",
    ),
    "weibull": Curve(
        lambda x, a, t, n: a * (x / t) ** (n - 1) * exp(-((x / t) ** n)),
        "height 1 length .4 number 2.5",
    ),
    "diffusion": Curve(
        lambda x, a, m, v, c: a * exp(-((x - m) ** 2) / (2 * v)) / np.sqrt(2 * pi * v) + c,
        "area .2 place .45 variance .004 height .3",
        first=-0.7,
    ),
    "voigt": Curve(
        lambda x, a, m, s, g, c: a * special.voigt_profile(x - m, abs(s), abs(g)) + c,
        "area .1 place .55 length .03 length .025 height .2",
        first=120,
    ),
    "fano": Curve(
        lambda x, a, q, m, w, c: a * (q + (x - m) / w) ** 2 * _lorentz(x, m, w) + c,
        "height .3 number 1.5 place .4 length .03 height .2",
        first=35,
    ),
    "two lines": Curve(
        lambda x, a, b, m, n, w, v, c, s: a * _lorentz(x, m, w) + b * _lorentz(x, n, v) + c + s * x,
        "height 1 height .5 place .3 place .65 length .015 length .03 height .3 slope .2",
        first=4,
    ),
    "four peaks": Curve(
        lambda x, a, m, w, b, n, v, c, o, u, d, p, t: (
            a * _bell(x, m, w) + b * _bell(x, n, v) + c * _bell(x, o, u) + d * _bell(x, p, t)
        ),
        "height 1 place .15 length .03 height .5 place .36 length .04 "
        "height .8 place .58 length .025 height .4 place .82 length .05",
    ),
    "two steps": Curve(
        lambda x, a, m, w, b, n, v: a * special.expit((x - m) / w) + b * special.expit((x - n) / v),
        "height .6 place .3 length .03 height .4 place .7 length .04",
    ),
    "broken line": Curve(
        lambda x, c, s, t, m: np.where(x < m, c + s * (x - m), c + t * (x - m)),
        "height 1 slope 2 slope -1 place .45",
    ),
    "seasons": Curve(
        lambda x, c, s, a, q, t: c + s * x + a * cos(2 * pi * (x - t) / q),
        "height 2 slope 1 height .4 period .08 length .02",
    ),
    "echo": Curve(
        lambda x, a, t, f, p, c: a * exp(-((x / t) ** 2)) * cos(2 * pi * f * x + p) + c,
        "height 1 length .6 frequency 11 phase 1 height .5",
    ),
    "two tones": Curve(
        lambda x, a, f, p, b, g, q: a * sin(2 * pi * f * x + p) + b * sin(2 * pi * g * x + q),
        "height 1 frequency 6 phase 2 height .5 frequency 17 phase 1",
    ),
    "fringes": Curve(
        lambda x, a, m, w, q: a * _bell(x, m, w) * cos(pi * (x - m) / q) ** 2,
        "height 1 place .5 length .18 period .11",
        first=-0.5,
    ),
    "slit": Curve(
        lambda x, a, m, w, c: a * np.sinc((x - m) / w) ** 2 + c,
        "height 1 place .5 length .08 height .1",
    ),
    "resonance": Curve(
        lambda x, a, m, q: a / np.sqrt((1 - (x / m) ** 2) ** 2 + (x / m / q) ** 2),
        "height .1 place .5 number 10",
    ),
    "wavelet": Curve(
        lambda x, a, m, w, f, p: a * _bell(x, m, w) * sin(2 * pi * f * (x - m) + p),
        "height 1 place .55 length .1 frequency 14 phase 1",
    ),
}


class Trial:
    """One draw of a curve's parameters, units, observations and noise."""

    def __init__(self, curve: Curve, rng: np.random.Generator) -> None:
        self.model, (kinds, usual) = curve.model, curve.read()
        across, up = 10 ** (rng.uniform(-1, 1, 2) * [9, 15])
        places, waves = kinds == "place", np.isin(kinds, ["period", "frequency"])
        units = np.array([across ** _UNITS[kind][0] * up ** _UNITS[kind][1] for kind in kinds])

        def varied(values: Floats, factor: float, wave_factor: float, shift: float) -> Floats:
            draws = rng.uniform(-1, 1, len(kinds))
            scaled = values * np.where(waves, wave_factor, factor) ** draws
            return np.where(places, values + shift * draws, scaled)

        truth = varied(usual, 1.3, 1.3, 0.05)
        self.truth, self.guess = units * truth, units * varied(truth, 3, 1.3, 0.2)
        count, even = rng.integers(60, 301), rng.random() < 0.5
        self.x = across * (curve.first + (np.linspace(0, 1, count) if even else rng.random(count)))
        exact = self.model(self.x, *self.truth)
        self.noise = np.ptp(exact) * 0.003 * (50 / 3) ** rng.random()
        self.y = rng.normal(exact, self.noise)
        self.bounds = np.sort(self.truth * [[1 / 20], [20]], axis=0)
        self.bounds[:, places] = across * (curve.first + np.array([[0], [1]]))
        self.bounds[:, kinds == "phase"] = [[-pi], [pi]]
        self.bounds[1, kinds == "frequency"] = count / 2 / across
        self.bounds[0, kinds == "period"] = 2 * across / count
        local = optimize.least_squares(
            lambda u: self._misfit(u * self.truth), truth**0, x_scale="jac"
        )
        self._least = 2 * local.cost

    def is_right(self, p: Floats) -> bool:
        between = np.linspace(self.x.min(), self.x.max(), 1009)
        astray = np.median(np.abs(self.model(between, *p) - self.model(between, *self.truth)))
        return bool(np.sum(self._misfit(p) ** 2) <= 1.001 * self._least and astray < 2 * self.noise)

    def _misfit(self, p: Floats) -> Floats:
        return np.asarray((self.model(self.x, *p) - self.y) / self.noise)


class Outcome(NamedTuple):
    right: bool
    warned: bool
    seconds: float
    calls: int


def attempt(curve_fit: Callable[..., Any], trial: Trial, style: str) -> Outcome:
    """Run one fit in one of the `STYLES`. An error counts as a warning."""
    calls = 0

    def model(x: Floats, *p: Any) -> Any:
        nonlocal calls
        calls += 1
        return trial.model(x, *(np.array([float(v) for v in p]) if style == "plain" else p))

    model.__signature__ = inspect.signature(trial.model)  # type: ignore[attr-defined]
    options = {"rough": {"p0": trial.guess}, "bounded": {"bounds": trial.bounds}}.get(style, {})
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = time.process_time()
        try:
            best = curve_fit(model, trial.x, trial.y, **options)[0]
        except (RuntimeError, ValueError):
            return Outcome(False, True, time.process_time() - start, calls)
        seconds = time.process_time() - start
        warned = any(each.category is optimize.OptimizeWarning for each in caught)
        return Outcome(trial.is_right(best), warned, seconds, calls)


def summarize(outcomes: Iterable[Outcome]) -> str:
    """Return the cells of a row of the table. Times and calls are medians."""
    right, warned, seconds, calls = map(np.array, zip(*outcomes))
    shares = (f"{np.mean(each):.1%}" for each in (right, ~right & ~warned, right & warned))
    return " | ".join([*shares, f"{1000 * np.median(seconds):.0f}", f"{np.median(calls):.0f}"])


def print_shares(curves: dict[str, Curve], seeds: list[int], styles: list[str]) -> None:
    trials = [
        Trial(curve, np.random.default_rng([seed, list(CURVES).index(name)]))
        for name, curve in curves.items()
        for seed in seeds
    ]
    print("| Style | Fitter | Right | Silently wrong | False alarms | CPU ms | Calls |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for style in styles:
        for name, fitter in {"skde": skde.curve_fit, "SciPy": optimize.curve_fit}.items():
            cells = summarize(attempt(fitter, trial, style) for trial in trials)
            print(f"| {style} | {name} | {cells} |", flush=True)


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*args), time.process_time() - start


def print_speeds() -> None:
    """Time an easy fit from a good guess beside SciPy's. Each time is the least of some repeats."""
    print("| Observations | skde, ms | SciPy, ms | Ratio |\n|--:|--:|--:|--:|")
    model, truth = CURVES["recovery"].model, np.array([1, 1.9, 0.2])
    for count, repeats in [(60, 30), (1000, 30), (2_000_000, 2)]:
        x = np.linspace(0, 1, count)
        call = model, x, np.random.default_rng(0).normal(model(x, *truth), 0.03), 1.1 * truth
        ours, theirs = (
            1000 * min(_timed(fitter, *call)[1] for _ in range(repeats))
            for fitter in (skde.curve_fit, optimize.curve_fit)
        )
        print(f"| {count:,} | {ours:,.0f} | {theirs:,.1f} | {ours / theirs:.1f} |", flush=True)


def print_stacks(curves: dict[str, Curve], count: int) -> None:
    """Compare `fit_many`, with no guess, and a loop of SciPy's fits from the usual parameters.

    Here a fit is right if it is at least as near to its data as the truth is.
    """
    print("| Model | Right | The loop | CPU ms a curve | The loop |\n|---|--:|--:|--:|--:|")
    for name, curve in curves.items():
        rng, (kinds, usual) = np.random.default_rng(0), curve.read()
        draws, x = rng.uniform(-1, 1, (count, len(usual))), curve.first + np.linspace(0, 1, 100)
        truth = np.where(kinds == "place", usual + 0.1 * draws, usual * 1.5**draws)
        exact = curve.model(x, *truth.T[..., None])
        stack = rng.normal(exact, 0.02 * np.ptp(exact, axis=1, keepdims=True))
        many, ours = _timed(skde.fit_many, curve.model, x, stack)
        looped, theirs = _timed(_loop, curve.model, x, stack, usual)
        most = np.sum((stack - exact) ** 2, axis=1)
        cells = [f"{np.mean(chi2 <= most):.1%}" for chi2 in (many.chi2, looped)]
        cells += [f"{1000 * seconds / count:.2f}" for seconds in (ours, theirs)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _loop(model: Callable[..., Any], x: Floats, stack: Floats, guess: Floats) -> Floats:
    chi2 = np.full(len(stack), np.inf)
    with warnings.catch_warnings(action="ignore"):
        for row, y in enumerate(stack):
            with suppress(RuntimeError):
                chi2[row] = np.sum((model(x, *optimize.curve_fit(model, x, y, guess)[0]) - y) ** 2)
    return chi2


def main(arguments: list[str] | None = None) -> None:
    styles = "; ".join(f"{name}: {meaning}" for name, meaning in STYLES.items())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(100, 110))
    parser.add_argument("--styles", nargs="+", choices=STYLES, default=STYLES, help=styles)
    parser.add_argument("--curves", nargs="+", choices=CURVES, default=CURVES, metavar="NAME")
    parser.add_argument("--speed", action="store_true", help="time an easy fit instead")
    parser.add_argument("--many", type=int, metavar="COUNT", help="fit stacks of curves instead")
    options = parser.parse_args(arguments)
    curves = {name: CURVES[name] for name in options.curves}
    if options.speed:
        print_speeds()
    elif options.many:
        print_stacks(curves, options.many)
    else:
        print_shares(curves, options.seeds, options.styles)


if __name__ == "__main__":
    main()
