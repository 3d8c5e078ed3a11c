"""A set of runs, and the tables made from it."""

import math
import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from skde.numerics import Floats

from . import _statistics as statistics
from . import _store
from ._record import TO_THRESHOLD, Record
from ._statistics import mean_known
from ._tables import Table, as_text


def column(runs: Iterable[Record], name: str) -> Floats:
    return np.array([getattr(run, name) for run in runs], dtype=float)


def _geometric_mean(counts: Floats) -> float:
    return math.exp(mean_known(np.log(counts.clip(1))))


def _errors_above_threshold(runs: list[Record]) -> Floats:
    return np.fmax(column(runs, "error"), column(runs, "threshold"))


_TESTS = {"rank_sum": statistics.rank_sum_test, "t_test": statistics.t_test}


class Results:
    """The runs of a comparison. `compare` and `Results.load` return one.

    Each table is a list of dicts, which ``pandas.DataFrame`` takes as it is. The instances of a
    problem are pooled. Printing the results shows the summary.

    Attributes
    ----------
    runs : tuple
        One record per run, with an attribute for each column of ``runs.csv``, and ``error``.
    problems, solvers : list of str
        The names, in the order given. A problem run in several dimensions has one name for each,
        such as ``"sphere (D=5)"``.
    """

    def __init__(self, runs: Iterable[Record]) -> None:
        self.runs = tuple(runs)
        sizes = Counter(name for name, _ in {(run.problem, run.dimension) for run in self.runs})
        self._cells: dict[tuple[str, str], list[Record]] = {}
        for run in self.runs:
            name = run.problem + f" (D={run.dimension})" * (sizes[run.problem] > 1)
            self._cells.setdefault((name, run.solver), []).append(run)
        self.problems = list(dict.fromkeys(problem for problem, _ in self._cells))
        self.solvers = list(dict.fromkeys(solver for _, solver in self._cells))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read the results in a folder, or in its ``runs.csv``."""
        file = Path(path).expanduser()
        file = file / _store.FILE_NAME if file.is_dir() else file
        if not file.exists():
            raise FileNotFoundError(f"there are no stored runs: {file} does not exist")
        return cls(_store.read(file).values())

    def __repr__(self) -> str:
        return as_text(self.summary(), precise=["mean_value", "mean_returned"]) or "no runs"

    def select(self, problem: str | None = None, solver: str | None = None) -> list[Record]:
        """Return the runs of one problem, of one solver, or of both."""
        for name, known in (problem, self.problems), (solver, self.solvers):
            if name is not None and name not in known:
                raise ValueError(f"there are no runs of {name!r}; choose from {', '.join(known)}")
        return [
            run
            for (each_problem, each_solver), runs in self._cells.items()
            if problem in (None, each_problem) and solver in (None, each_solver)
            for run in runs
        ]

    def statistics(self) -> Table:
        """Describe the final errors of each solver on each problem.

        Evaluations and generations to the threshold are means over the runs that reached it. With
        no known optimum, ``found_best`` and ``evaluations_to_best`` give the share of the runs
        that got to the best value of any run, and their mean evaluations.
        """
        return [
            {"problem": problem, "solver": solver, "runs": len(runs)}
            | statistics.describe(column(runs, "error"))
            | {"success_rate": mean_known(column(runs, "solved"))}
            | {
                name: mean_known(column(runs, name))
                for name in ("evaluations_to_threshold", "generations_to_threshold")
            }
            | self._against_best_found(problem, runs)
            for problem in self.problems
            for solver in self.solvers
            if (runs := self._cells.get((problem, solver)))
        ]

    def _best_found(self, problem: str) -> float:
        cells = (self._cells.get((problem, solver), []) for solver in self.solvers)
        return min(run.value for runs in cells for run in runs)

    def _against_best_found(self, problem: str, runs: list[Record]) -> dict[str, float]:
        if runs[0].has_optimum or not runs[0].dimension:
            return {"found_best": math.nan, "evaluations_to_best": math.nan}
        best = self._best_found(problem)
        needed = np.array([run.evaluations_to_goal(best) for run in runs])
        share = float(np.isfinite(needed).mean())
        return {"found_best": share, "evaluations_to_best": mean_known(needed.tolist())}

    def summary(self) -> Table:
        """Sum up each solver over all problems, best Friedman rank first.

        Shares are means over the runs. ``evaluations`` is a geometric mean, as is ``solved_after``
        over the solved runs. ``mean_value`` covers problems with no known optimum.
        """
        ranks, _ = self.friedman()
        rows = [self._summarize(solver, rank) for solver, rank in ranks.items()]
        return sorted(rows, key=lambda row: row["mean_rank"])

    def _summarize(self, solver: str, rank: float) -> dict[str, Any]:
        runs = self.select(solver=solver)
        return {
            "solver": solver,
            "runs": len(runs),
            "mean_rank": rank,
            **{name: mean_known(column(runs, name)) for name in ("solved", "reached", "area")},
            "returned": mean_known(column(runs, "reached_by_returned")),
            "lucky": mean_known(column(runs, "lucky")),
            "false_successes": mean_known(column(runs, "false_success")),
            "missed_successes": mean_known(column(runs, "missed_success")),
            "mean_value": mean_known(run.value for run in runs if not run.has_optimum),
            "mean_returned": mean_known(run.returned_value for run in runs if not run.has_optimum),
            "evaluations": _geometric_mean(column(runs, "evaluations")),
            "solved_after": _geometric_mean(column(runs, "evaluations_to_threshold")),
            "cpu_seconds": mean_known(column(runs, "cpu_seconds")),
        }

    def friedman(self) -> tuple[dict[str, float], float]:
        """Return each solver's mean rank (1 is best) and the p-value of Friedman's test.

        Only problems that every solver ran are counted. The p-value is NaN with fewer than three
        solvers or two problems.
        """
        blocks = [
            [self._sample("rank_sum", problem, solver) for solver in self.solvers]
            for problem in self.problems
            if all((problem, solver) in self._cells for solver in self.solvers)
        ]
        ranks, p_value = statistics.friedman(blocks, len(self.solvers))
        return dict(zip(self.solvers, ranks.tolist())), p_value

    def _sample(self, test: str, problem: str, solver: str) -> Floats:
        runs = self._cells[problem, solver]
        if test == "rank_sum":
            best_found = self._best_found(problem)
            return np.array([run.merit(best_found) for run in runs])
        # How far below the threshold a run happened to be when it was stopped means nothing.
        floors = [run.threshold if run.ends_at == TO_THRESHOLD else math.nan for run in runs]
        return np.fmax(column(runs, "error"), floors)

    def tests(self, reference: str | None = None, alpha: float = 0.05, holm: bool = True) -> Table:
        """Test one solver against each other on each problem, by rank sum and by Welch's t-test.

        ``duels_won`` is the figure of `duels` on that problem.

        Parameters
        ----------
        reference : str, optional
            The solver whose "win", "tie" or "loss" is given; by default the first.
        alpha : float, default 0.05
            The level of significance.
        holm : bool, default True
            Whether the p-values against each rival are adjusted for the number of problems.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}")
        reference = self.solvers[0] if reference is None else reference
        self.select(solver=reference)
        rivals = [solver for solver in self.solvers if solver != reference]
        return [row for rival in rivals for row in self._test(reference, rival, alpha, holm)]

    def _test(self, reference: str, rival: str, alpha: float, holm: bool) -> Table:
        shared = [
            problem
            for problem in self.problems
            if (problem, reference) in self._cells and (problem, rival) in self._cells
        ]
        rows: Table = [{"problem": name, "solver": reference, "rival": rival} for name in shared]
        for row, problem in zip(rows, shared):
            ours, theirs = (self._cells[problem, solver] for solver in (reference, rival))
            row["duels_won"] = statistics.duels_won(*map(_errors_above_threshold, (ours, theirs)))
        for name, test in _TESTS.items():
            outcomes = [
                test(self._sample(name, problem, reference), self._sample(name, problem, rival))
                for problem in shared
            ]
            p_values = [p_value for p_value, _ in outcomes]
            p_values = statistics.holm(p_values).tolist() if holm else p_values
            for row, p_value, (_, ahead) in zip(rows, p_values, outcomes):
                row[name] = ("win" if ahead else "loss") if p_value < alpha else "tie"
                row[f"{name}_p"] = p_value
        return rows

    def wins(self, reference: str | None = None, alpha: float = 0.05, holm: bool = True) -> Table:
        """Count the wins, ties and losses of `tests` against each rival."""
        counts: dict[tuple[str, str, str], Counter[str]] = {}
        for row in self.tests(reference, alpha, holm):
            for test in _TESTS:
                counts.setdefault((row["solver"], row["rival"], test), Counter())[row[test]] += 1
        return [
            dict(zip(("solver", "rival", "test"), key))
            | {"wins": count["win"], "ties": count["tie"], "losses": count["loss"]}
            for key, count in counts.items()
        ]

    def duels(self, reference: str | None = None) -> Table:
        """Give the chance that a run of one solver ends lower than a rival's, toughest rival first.

        Every run meets every run of the rival on the same problem. Two runs tie, which is half a
        win, if both solve the problem or their errors agree to six digits. So the figure needs
        no known optimum and no common unit, and 0.5 is level. ``duels_won`` is its mean over the
        problems, and ``standard_error`` that of this mean.
        """
        shares: dict[tuple[str, str], list[float]] = {}
        for row in self.tests(reference):
            shares.setdefault((row["solver"], row["rival"]), []).append(row["duels_won"])
        rows: Table = [
            {"solver": solver, "rival": rival, "problems": len(won), "duels_won": mean_known(won)}
            | {"standard_error": statistics.describe(np.array(won))["std"] / math.sqrt(len(won))}
            for (solver, rival), won in shares.items()
        ]
        return sorted(rows, key=lambda row: row["duels_won"])
