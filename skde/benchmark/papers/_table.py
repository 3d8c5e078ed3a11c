"""A paper's table with our figures, and ours with the optimum shifted, beside the printed ones."""

from typing import Any

import numpy as np

from skde.benchmark.problems._problem import Array
from skde.benchmark.results._results import Results, column
from skde.benchmark.results._tables import Table

from ._cases import Case
from ._papers import Paper
from ._published import ROUNDING, published

SOLVED = 1e-8
_RESAMPLES = 10_000
_MOST_RATIO = 10  # between two means that match
_OUTCOMES = {1: "win", 0: "tie", -1: "loss"}
_STATISTICS = (
    *("mean", "median", "best", "worst", "std", "success_rate", "rank_sum"),
    *("evaluations_to_threshold", "generations_to_threshold", "mean_generations"),
)
_COLUMNS = (
    *("function", "name", "algorithm", "runs", "verdict"),
    *(prefix + name for name in _STATISTICS for prefix in ("published_", "", "shifted_")),
    "published_variance",
)
_RENAMED = {
    "mean_evals_to_success": "evaluations_to_threshold",
    "variance_printed_as_std": "variance",
}


def verdict(printed: float, errors: Array, printed_runs: int) -> str:
    """Say where a published mean lies against a 99% bootstrap interval around our mean."""
    # A mean of this many runs varies as much as the gap between ours and the paper's does.
    size = max(1, round(1 / (1 / len(errors) + 1 / printed_runs)))
    resampled = np.random.default_rng(0).choice(errors, (_RESAMPLES, size)).mean(axis=1)
    low, high = np.quantile(resampled, [0.005, 0.995])
    if low / ROUNDING <= printed <= high * ROUNDING:
        # A few stuck runs among solved ones stretch the interval over many decades.
        means = sorted([max(printed, SOLVED), max(errors.mean(), SOLVED)])
        return "matches" if means[1] <= _MOST_RATIO * means[0] else "unclear"
    if printed > high:
        return "ours better"
    return "both solved" if high <= SOLVED else "ours worse"


def _printed(paper: Paper, name: str, case: Case) -> dict[str, dict[str, Any]]:
    """Return the published figures of each algorithm, under the names and units of ours."""
    rows: dict[str, dict[str, Any]] = {}
    wanted = case.problem.name, case.problem.dimension
    for cell, figures in published(paper.title).items():
        if cell.table in paper.tables[name] and (cell.function, cell.dimension) == wanted:
            for statistic, value in figures.items():
                row = rows.setdefault(paper.aliases.get(cell.algorithm, cell.algorithm), {})
                if statistic == "wilcoxon_sign_vs_DE":
                    rows.setdefault("DE", {})["published_rank_sum"] = _OUTCOMES[int(value)]
                elif statistic == "success_rate_pct":
                    row["published_success_rate"] = value / 100
                else:
                    row[f"published_{_RENAMED.get(statistic, statistic)}"] = value
    return rows


def _measured(paper: Paper, results: Results) -> dict[tuple[str, str], dict[str, Any]]:
    """`rank_sum` is how the paper's variant fares against the row, uncorrected as in the papers."""
    cells = {(row["problem"], row["solver"]): row for row in results.statistics()}
    if paper.title in results.solvers:
        for row in results.tests(paper.title, holm=False):
            cells[row["problem"], row["rival"]]["rank_sum"] = row["rank_sum"]
    return cells


def _mean_generations(row: dict[str, Any], limit: int) -> float:
    """The NMSIDE paper counts a run that misses the threshold as taking every generation."""
    rate = row["success_rate"]
    return rate * row["generations_to_threshold"] + (1 - rate) * limit if rate else float(limit)


def paper_table(paper: Paper, name: str, cases: list[Case], results: Results, judge: bool) -> Table:
    """Return a row for each function and algorithm, with rivals that we lack as printed."""
    measured, table = _measured(paper, results), []
    labels = [entry.label for entry in paper.entries if name in entry.tables]
    for case in cases:
        printed = _printed(paper, name, case)
        for label in dict.fromkeys([*labels, *printed]):
            ours = measured.get((case.problem.name, label), {})
            moved = measured.get((case.shifted.name, label), {}) if ours else {}
            row = printed.get(label, {}) | ours | {f"shifted_{key}": moved[key] for key in moved}
            if case.shifted is case.problem:  # or one test would be counted twice
                row.pop("shifted_rank_sum", None)
            if ours and "published_mean_generations" in row and case.generations and judge:
                row["mean_generations"] = _mean_generations(ours, case.generations)
            if ours and "published_mean" in row and judge:
                errors = column(results.select(case.problem.name, label), "error")
                row["verdict"] = verdict(row["published_mean"], errors, paper.runs)
            if row:
                row |= {"function": case.problem.name, "name": case.name, "algorithm": label}
                table.append(row)
    used = [key for key in _COLUMNS if any(key in row for row in table)]
    return [{key: row.get(key) for key in used} for row in table]
