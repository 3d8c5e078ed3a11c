"""The figures that the five papers print, errors included, and which of them cannot be true."""

import csv
import math
from collections.abc import Iterator
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from skde.benchmark.problems.suites._cec2005 import cec2005
from skde.benchmark.results._tables import Table

from ._papers import Case

ROUNDING = 1.01  # a figure printed with three digits is within this factor of the true one


class Cell(NamedTuple):
    table: int
    function: str
    dimension: int
    algorithm: str


@cache
def published(paper: str) -> dict[Cell, dict[str, float]]:
    """Return the statistics in each cell of a paper's tables."""
    text = resources.files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
    cells: dict[Cell, dict[str, float]] = {}
    for row in csv.DictReader(text.splitlines()):
        if row["paper"] == paper:
            cell = Cell(int(row["table"]), row["function"], int(row["dim"]), row["algorithm"])
            cells.setdefault(cell, {})[row["statistic"]] = float(row["value"])
    return cells


def _least_error(paper: str, cell: Cell) -> float:
    """Return the smallest error above zero that the function can give, where that is known."""
    if (paper, cell.function) in (("NMSIDE", "f5"), ("MPDLSDE", "f1")):
        return 1  # the step function
    if (paper, cell.function) == ("dn-DADE", "F1"):
        centre = np.abs(cec2005(1, cell.dimension).solution)
        return float((centre - np.nextafter(centre, 0)).min() ** 2)
    return 0


def _greatest_error(paper: str, cell: Cell) -> float:
    ceilings = {"F8": 20 + math.e - 1 / math.e, "F11": 4 * cell.dimension, "F14": cell.dimension}
    return ceilings.get(cell.function, math.inf) if paper == "dn-DADE" else math.inf


def _out_of_range(
    figures: dict[str, float], least: float, greatest: float, runs: int
) -> Iterator[tuple[str, str]]:
    for name, floor in ("best", least), ("worst", least), ("mean", least / runs):
        if 0 < figures.get(name, 0) * ROUNDING < floor:
            yield name, f"above 0, but no run can end between 0 and {least:.2g}"
    for name in "mean", "std":
        if figures.get(name, 0) > greatest * ROUNDING:
            yield name, f"the function is at most {greatest:.4g}"


def _inconsistent(figures: dict[str, float], runs: int) -> Iterator[tuple[str, str]]:
    """Errors are never negative, which ties a mean to the worst run and to the deviation."""
    mean = figures.get("mean", math.nan) * ROUNDING
    if figures.get("best", 0) > figures.get("worst", math.inf):
        yield "best", "above the worst run"
    if figures.get("worst", 0) > mean * runs:
        yield "mean", f"below what the worst run alone adds to a mean of {runs}"
    if figures.get("std", 0) > mean * math.sqrt(runs):
        yield "std", f"more than {runs} runs with this mean can have"


def _against_protocol(figures: dict[str, float], case: Case) -> Iterator[tuple[str, str]]:
    threshold, rate = case.problem.threshold, figures.get("success_rate_pct", 0)
    if rate > 0 and figures.get("best", 0) > threshold:
        yield "success_rate_pct", f"the best run misses the threshold of {threshold:g}"
    if rate == 100 and figures.get("mean", 0) > threshold:
        yield "success_rate_pct", f"the mean misses the threshold of {threshold:g}"
    if figures.get("mean_evals_to_success", 0) > case.evaluations:
        yield "mean_evals_to_success", f"above the budget of {case.evaluations:g}"


def impossible(paper: str, runs: int, cases: list[Case]) -> Table:
    """List the printed figures that no set of `runs` runs can give, each with the reason."""
    by_name = {(case.problem.name, case.problem.dimension): case for case in cases}
    rows = []
    for cell, figures in published(paper).items():
        limits = _least_error(paper, cell), _greatest_error(paper, cell)
        faults = [*_inconsistent(figures, runs), *_out_of_range(figures, *limits, runs)]
        if case := by_name.get((cell.function, cell.dimension)):
            faults += _against_protocol(figures, case)
        rows += [
            cell._asdict() | {"statistic": name, "published": figures[name], "reason": reason}
            for name, reason in dict(faults).items()
        ]
    return rows
