"""Compare strategies on test problems or your own, and rerun the five papers.

``python -m skde.benchmark --help`` shows the same from the command line.
"""

from .papers._reproduce import reproduce
from .problems._catalog import get_problem
from .problems._problem import Problem
from .reporting._front_plot import plot_front
from .reporting._history_plots import plot_controls, plot_history
from .reporting._plots import plot_boxes, plot_convergence, plot_targets, plot_workers
from .reporting._report import report
from .results._results import Results
from .running._calls import compare_calls
from .running._compare import compare
from .running._solver import Solver
from .timing._overhead import measure_overhead
from .timing._workers import measure_workers

__all__ = [
    "Problem",
    "Results",
    "Solver",
    "compare",
    "compare_calls",
    "get_problem",
    "measure_overhead",
    "measure_workers",
    "plot_boxes",
    "plot_controls",
    "plot_convergence",
    "plot_front",
    "plot_history",
    "plot_targets",
    "plot_workers",
    "report",
    "reproduce",
]
