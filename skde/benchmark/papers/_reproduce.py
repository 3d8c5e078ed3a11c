"""Runs a paper's protocol, and writes its tables beside the published ones."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from skde.benchmark._optional import require
from skde.benchmark.problems._catalog import plain_name
from skde.benchmark.problems._problem import Problem
from skde.benchmark.reporting._report import report
from skde.benchmark.results._record import TO_BUDGET
from skde.benchmark.results._results import Results
from skde.benchmark.results._tables import Table, write_csv
from skde.benchmark.running._compare import MAX_RUNS, Folder, run_jobs
from skde.benchmark.running._job import Job
from skde.benchmark.running._solver import Solver
from skde.engine._checks import one_of, real_number, whole_number

from ._papers import PAPERS, Algorithm, Case, Paper
from ._published import impossible
from ._table import draw_table, paper_table

T = TypeVar("T")

SHIFTED = ("main", "all", "none")
# A paper's runs start uniform, never stop for convergence and are not polished.
_LITERAL = {"init": "random", "tol": -1, "polish": False}


def reproduce(
    paper: str,
    out: Folder | None = None,
    *,
    runs: int | None = None,
    dimension: int = 30,
    functions: Iterable[str] | None = None,
    algorithms: Iterable[str] | None = None,
    shifted: str = "main",
    budget_share: float = 1.0,
    seed: int = 0,
    workers: int = 1,
    pictures: bool = True,
    progress: bool = False,
) -> dict[str, Table]:
    """Rerun the experiments of one of the five papers.

    Parameters
    ----------
    paper : {"nmside", "mde", "dn_dade", "mpdlsde", "ede"}
    out : path, optional
        A folder for the runs, tables and pictures. Runs that it holds are not made again.
    runs : int, optional
        Runs for each cell; by default the paper's number.
    dimension : int, default 30
        The papers of dn-DADE and EDE also use 100.
    functions, algorithms : list of str, optional
        Run only these, by the labels that ``python -m skde.benchmark list papers`` shows.
    shifted : {"main", "all", "none"}, default "main"
        Which algorithms also run with the optimum moved: the variant and its first rival, all
        of them, or none.
    budget_share : float, default 1
        The share of the paper's budget to use. Less gives a quick look, with no verdicts.
    seed, workers, progress
        As in `compare`.
    pictures : bool, default True
        Whether to draw into `out`, which needs matplotlib.

    Returns
    -------
    dict of str to list of dict
        The tables by name: "comparison", the paper's "ablation" or "sensitivity", and
        "impossible", which lists the printed figures that cannot be true.
    """
    protocol = PAPERS[one_of("paper", plain_name(str(paper)), PAPERS)]
    if dimension not in protocol.dimensions:
        sizes = " or ".join(map(str, protocol.dimensions))
        raise ValueError(f"the {protocol.title} paper has dimension {sizes}, not {dimension!r}")
    if not real_number("budget_share", budget_share, 0, 1):
        raise ValueError("budget_share must be above 0")
    runs = protocol.runs if runs is None else whole_number("runs", runs, 1, MAX_RUNS)
    seed, shifted = whole_number("seed", seed, 0, 1e6), one_of("shifted", shifted, SHIFTED)
    if pictures and out is not None:
        require("matplotlib", "plot")
    every_case = protocol.cases(int(dimension))
    cases = _chosen("function", {case.problem.name: case for case in every_case}, functions)
    entries = _chosen("algorithm", {entry.label: entry for entry in protocol.entries}, algorithms)
    jobs = [
        _job(problem, case, entry, run, seed, budget_share)
        for run in range(runs)
        for entry in entries
        for case in cases
        for problem in (case.problem, case.shifted)
        if problem is case.problem or shifted == "all" or (shifted == "main" and entry.main)
    ]
    results = run_jobs(list({job.key: job for job in jobs}.values()), workers, out, progress)
    tables = {
        name: paper_table(protocol, name, cases, results, judge=budget_share == 1)
        for name in protocol.tables
    }
    tables["impossible"] = impossible(protocol.title, protocol.runs, every_case)
    if out is not None:
        _write(protocol, tables, Path(out).expanduser(), pictures)
        _report(results, cases, Path(out).expanduser(), pictures)
    return tables


def _chosen(kind: str, known: dict[str, T], wanted: Iterable[str] | None) -> list[T]:
    if wanted is None:
        return list(known.values())
    labels = {plain_name(label): label for label in known}
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names or [""]:
        if plain_name(name) not in labels:
            raise ValueError(f"the paper has no {kind} {name!r}; choose from {', '.join(known)}")
    return [known[label] for key, label in labels.items() if key in map(plain_name, names)]


def _job(problem: Problem, case: Case, entry: Algorithm, run: int, seed: int, share: float) -> Job:
    options = _LITERAL | {"vectorized": True} | entry.solver.options
    evaluations = entry.evaluations or case.evaluations
    if evaluations < math.inf:
        evaluations = math.ceil(share * evaluations)
    elif case.generations:
        options["maxiter"] = math.ceil(share * case.generations)
    solver = Solver(entry.solver.strategy, **options)
    job = Job(problem, entry.label, solver, run, seed, evaluations, TO_BUDGET)
    extra: dict[str, Any] = {"noisy": False}  # no paper repeats a point, even under noise
    if case.start_range is not None:
        shape = solver.options["population_size"], problem.dimension
        extra["init"] = np.random.default_rng([job.seed, 2]).uniform(*case.start_range, shape)
    return replace(job, extra=extra, floor=0.0)


def _write(paper: Paper, tables: dict[str, Table], folder: Path, pictures: bool) -> None:
    for name, table in tables.items():
        if table:
            write_csv(table, folder / f"{name}.csv")
        if pictures and name in paper.tables and any(row.get("runs") for row in table):
            draw_table(table, folder / f"{name}.png")


def _report(results: Results, cases: list[Case], folder: Path, pictures: bool) -> None:
    """Keep the two forms apart, so that the wins and ranks are comparable with the paper's."""
    printed = {case.problem.name for case in cases}
    for place, in_paper in (folder, True), (folder / "shifted", False):
        runs = [run for run in results.runs if (run.problem in printed) == in_paper]
        if runs:
            report(Results(runs), place, pictures=pictures)
