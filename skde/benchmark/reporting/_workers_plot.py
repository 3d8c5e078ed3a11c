"""The picture of the time to a target against the number of workers."""

from skde.benchmark.results._tables import Table

from ._drawing import Axes, axes_or_new, line_style


def plot_workers(table: Table, ax: Axes = None) -> Axes:
    """Draw each mode's time to the target against the number of workers.

    A hollow marker is a lower bound: some of its runs did not meet the target.

    Parameters
    ----------
    table : list of dict
        What `measure_workers` returns, or several such lists joined.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not table:
        raise ValueError("the table has no rows to draw")
    lines: dict[str, Table] = {}
    for row in sorted(table, key=lambda row: row["workers"]):
        lines.setdefault(f"{row['mode']}, on {row['pool']}", []).append(row)
    ax = axes_or_new(ax)
    for index, (label, rows) in enumerate(lines.items()):
        style = line_style(index)
        counts, times = ([row[key] for row in rows] for key in ("workers", "time_to_target"))
        faces = [style["color"] if row["solved"] == 1 else "white" for row in rows]
        ax.plot(counts, times, label=label, **style)
        ax.scatter(counts, times, c=faces, edgecolors=style["color"], zorder=3)
    ax.set(xscale="log", yscale="log", xlabel="workers", ylabel="time to target, in mean run times")
    ticks = sorted({row["workers"] for row in table})
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.legend()
    return ax
