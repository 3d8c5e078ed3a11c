"""All tables and pictures of a comparison, as files."""

from collections.abc import Callable
from pathlib import Path

from skde.benchmark.results._results import Results
from skde.benchmark.results._tables import write_csv
from skde.benchmark.running._compare import Folder

from ._drawing import Axes, grid, save
from ._front_plot import plot_front
from ._history_plots import plot_controls
from ._plots import plot_boxes, plot_convergence, plot_duels, plot_targets

MOST_PANELS = 24  # in one picture; further problems go into numbered files


def _write_tables(results: Results, folder: Path, reference: str | None) -> list[Path]:
    ranks, p_value = results.friedman()
    tables = {
        "summary": results.summary(),
        "statistics": results.statistics(),
        "tests": results.tests(reference),
        "wins": results.wins(reference),
        "duels": results.duels(reference),
        "friedman": [{"solver": s, "mean_rank": r, "p_value": p_value} for s, r in ranks.items()],
    }
    return [write_csv(table, folder / f"{name}.csv") for name, table in tables.items() if table]


def _panels(
    draw: Callable[[str, Axes], Axes], names: list[str], path: Path, size: tuple[float, float]
) -> list[Path]:
    paths = []
    for page, first in enumerate(range(0, len(names), MOST_PANELS), start=1):
        shown = names[first : first + MOST_PANELS]
        axes = [draw(name, ax) for name, ax in zip(shown, grid(len(shown), size))]
        paths.append(save(axes, path.with_stem(f"{path.stem}-{page}") if first else path))
    return paths


def _control_panels(results: Results, reference: str | None) -> dict[str, tuple[str, str]]:
    """Choose every solver if there is one problem, or else one solver on every problem."""
    pairs = [
        (problem, solver)
        for solver in results.solvers
        for problem in results.problems
        if any(len(run.control_f) for run in results.select(problem, solver))
    ]
    if pairs and len(results.problems) > 1:
        chosen = reference if reference in {solver for _, solver in pairs} else pairs[0][1]
        pairs = [pair for pair in pairs if pair[1] == chosen]
    return {f"{solver} on {problem}": (problem, solver) for problem, solver in pairs}


def _write_pictures(results: Results, folder: Path, reference: str | None) -> list[Path]:
    problems, controls = results.problems, _control_panels(results, reference)
    usual, tall = (3.6, 2.7), (4.2, max(2.0, 1 + 0.22 * len(results.solvers)))
    fronts = [name for name in problems if results.select(name)[0].objectives > 1]
    pictures = [
        (lambda name, ax: plot_convergence(results, name, ax), problems, "convergence", usual),
        (lambda name, ax: plot_boxes(results, name, ax), problems, "boxes", tall),
        (lambda name, ax: plot_controls(results, *controls[name], ax), controls, "controls", usual),
        (lambda name, ax: plot_front(results, name, ax), fronts, "fronts", usual),
    ]
    paths = [
        path
        for draw, names, file, size in pictures
        for path in _panels(draw, list(names), folder / f"{file}.png", size)
    ]
    if any(run.has_optimum for run in results.runs):
        paths.append(save([plot_targets(results, ax=grid(1)[0])], folder / "targets.png"))
    if len(problems) > 1 and (duels := results.duels(reference)):
        (ax,) = grid(1, (7, 0.7 + 0.4 * len(duels)))
        paths.append(save([plot_duels(results, reference, ax)], folder / "duels.png"))
    return paths


def report(
    results: Results, out: Folder, *, reference: str | None = None, pictures: bool = True
) -> list[Path]:
    """Write a comparison's tables as CSV and its pictures as PNG.

    Parameters
    ----------
    results : Results
    out : path
        The folder to write into. Files of an earlier report are replaced.
    reference : str, optional
        The solver that is tested against the others; by default the first.
    pictures : bool, default True
        Whether to draw, which needs matplotlib.

    Returns
    -------
    list of pathlib.Path
        The files written.
    """
    if not results.runs:
        raise ValueError("there are no runs to report")
    folder = Path(out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    paths = _write_tables(results, folder, reference)
    return paths + (_write_pictures(results, folder, reference) if pictures else [])
