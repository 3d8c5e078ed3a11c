"""What all pictures share: axes, colours, labels and saving."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from skde.benchmark._optional import require

Axes = Any  # matplotlib is optional, so its types cannot be imported here

_LINE_STYLES = ("-", "--", ":", "-.")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.grid(alpha=0.25)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def line_style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "linestyle": _LINE_STYLES[index // 10 % 4]}


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics, or hiding it from a legend."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def grid(count: int, size: tuple[float, float] = (3.6, 2.7), columns: int = 4) -> list[Axes]:
    """Return `count` axes of a new figure that needs no display. `size` is that of each."""
    columns = min(count, 3 if count in (5, 6, 9) else columns, columns)
    rows = math.ceil(count / columns)
    width, height = (
        (7.0, 4.4) if count == 1 and size[0] < 7 else (size[0] * columns, size[1] * rows)
    )
    figure = require("matplotlib.figure", "plot").Figure(
        (width, height + 0.5), layout="constrained"
    )
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def share_legend(axes: Iterable[Axes]) -> None:
    """Replace the legends of the axes by one under their figure."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries = entries | dict(zip(labels, handles))
        if ax.get_legend() is not None:
            ax.get_legend().remove()
    if entries:
        entry_width = 0.6 + 0.08 * max(map(len, entries))
        columns = max(1, int(ax.figure.get_figwidth() / entry_width))
        ax.figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )


def save(axes: list[Axes], path: Path) -> Path:
    share_legend(axes)
    axes[0].figure.savefig(path, dpi=110)
    return path
