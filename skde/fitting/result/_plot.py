"""The picture of a fit."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from skde.fitting.model._data import FitData
from skde.numerics import Floats

_GRID = 1000
_MANY_MARKERS = 300  # beyond this, markers are small and have no error bars
_LOG_RATIO = 30  # an axis is logarithmic if its median is below its maximum by this factor


def draw(data: FitData, predict: Callable[..., Any], band: Callable[..., Any], level: float) -> Any:
    """Return the figure. `predict` and `band` are the methods of the fit's result."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from error
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")
    observed = data.counted(data.y.ravel())
    fitted = data.counted(np.broadcast_to(predict(), data.y.shape).ravel())
    along = len(data.predictors()) == 1 and np.size(data.x) == data.y.size
    is_complex, few = np.iscomplexobj(observed), len(observed) <= _MANY_MARKERS
    bars = data.sigmas() if data.weights is not None and few else None
    parts = {" (real)": np.real, " (imaginary)": np.imag} if is_complex else {"": np.real}
    for number, (suffix, part) in enumerate(parts.items()):
        places = data.predictors()[0] if along else part(fitted)
        dots = {"fmt": "o", "color": f"C{2 * number}", "markersize": 4 if few else 1.5}
        top.errorbar(places, part(observed), bars, label=f"data{suffix}", **dots)
        bottom.errorbar(places, part(observed - fitted), bars, **dots)
        color = f"C{2 * number + 1}"
        if along:
            grid, curve, low, high = _curve_and_band(data, predict, band, level)
            label = None if number else f"{100 * level:g}% band"
            top.fill_between(grid, part(low), part(high), color=color, alpha=0.3, lw=0, label=label)
            top.plot(grid, part(curve), color=color, zorder=3, label=f"fit{suffix}")
        else:
            top.axline((places[0], places[0]), slope=1, color=color, label=f"fit{suffix}")
    if along and _is_logarithmic(places):
        top.set_xscale("log")
    bottom.axhline(0, color="grey", linewidth=1)
    bottom.set(xlabel="x" if along else "fitted value", ylabel="data - fit")
    top.set_ylabel("y")
    top.legend(ncols=3)
    return figure


def _is_logarithmic(places: Floats) -> bool:
    return bool(places.min() > 0 and _LOG_RATIO * np.median(places) < places.max())


def _curve_and_band(
    data: FitData, predict: Callable[..., Any], band: Callable[..., Any], level: float
) -> list[np.ndarray]:
    """Return a grid, the curve and its band. A model may take no x but that of its data."""
    places = data.predictors()[0]
    spacing = np.geomspace if _is_logarithmic(places) else np.linspace
    grid = np.union1d(spacing(places.min(), places.max(), _GRID), places)
    with suppress(Exception):
        if (curve := predict(grid)).shape == grid.shape:
            return [grid, curve, *band(grid, level)]
    order = places.argsort()
    curves = [predict(), *band(level=level)]
    return [places[order], *(data.counted(curve.ravel())[order] for curve in curves)]
