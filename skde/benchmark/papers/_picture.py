"""The picture of a paper's table: published means beside ours."""

from pathlib import Path

import numpy as np

from skde.benchmark.problems._problem import Array
from skde.benchmark.reporting._drawing import Axes, axes_or_new, grid, save
from skde.benchmark.results._tables import Table

# Errors span hundreds of decades, most of them far below any use, so the axis is logarithmic in
# the exponent: as much room goes to 1e-2 .. 1e2 as to 1e-300 .. 1e-30.
_LINEAR_DECADES = 3.0
_ZERO = -700.0  # the exponent at which an error of exactly 0 is drawn
_TICKS = {
    _ZERO: "0",
    -100: "1e-100",
    -30: "1e-30",
    -8: "1e-8",
    -2: "0.01",
    0: "1",
    2: "100",
    6: "1e6",
}


def _place(exponents: Array) -> Array:
    return np.arcsinh(exponents / _LINEAR_DECADES)


def _positions(rows: Table, name: str) -> Array:
    values = np.array([row.get(name) for row in rows], dtype=float)
    with np.errstate(divide="ignore"):
        return _place(np.maximum(np.log10(np.maximum(values, 0)), _ZERO))


def _draw_algorithm(rows: Table, ax: Axes) -> Axes:
    """Draw one algorithm's rows of a paper's table: each mean, with a line from best to worst."""
    ax, levels = axes_or_new(ax), np.arange(len(rows))
    series = [("", "ours", "C0", "o", -0.12)]
    if any(row.get("shifted_mean") not in (None, row["mean"]) for row in rows):
        series.append(("shifted_", "ours, optimum shifted", "C1", "s", 0.2))
    for prefix, label, colour, marker, offset in series:
        best, mean, worst = (_positions(rows, prefix + name) for name in ("best", "mean", "worst"))
        ax.hlines(levels + offset, best, worst, color=colour, alpha=0.5)
        ax.plot(mean, levels + offset, marker, color=colour, markersize=4.5, label=label)
    printed = _positions(rows, "published_mean")
    if not np.isnan(printed).all():
        ax.plot(printed, levels, "k|", markersize=11, markeredgewidth=1.8, label="published")
    ax.set_yticks(levels, [f"{row['function']} {row['name']}" for row in rows])
    ax.set_xticks(_place(np.array(list(_TICKS))), _TICKS.values(), fontsize="small")
    ax.set(xlim=_place(np.array([1.4 * _ZERO, 11])), ylim=(len(rows) - 0.4, -0.6))
    ax.set(title=rows[0]["algorithm"], xlabel=f"error: mean and range of {rows[0]['runs']} runs")
    ax.tick_params(labelleft=ax.get_subplotspec().is_first_col())
    return ax


def draw_table(table: Table, path: Path) -> None:
    """Save a picture with a panel for each algorithm that ran."""
    panels: dict[str, Table] = {}
    for row in table:
        if row.get("runs"):
            panels.setdefault(row["algorithm"], []).append(row)
    height = 1.1 + 0.24 * max(map(len, panels.values()))
    axes = grid(len(panels), (4.8, height), columns=2 if len(panels) == 4 else 3)
    save([_draw_algorithm(rows, ax) for rows, ax in zip(panels.values(), axes)], path)
