"""Compare strategies on test problems or your own, and rerun the five papers.

``python -m skde.benchmark --help`` shows the same from the command line.
"""

from .papers._reproduce import reproduce
from .problems._catalog import get_problem
from .problems._problem import Problem
from .reporting._plots import (
    plot_boxes,
    plot_controls,
    plot_convergence,
    plot_history,
    plot_targets,
)
from .reporting._report import report
from .results._results import Results
from .running._compare import compare
from .running._solvers import Solver
from .timing._overhead import measure_overhead

__all__ = [
    "Problem",
    "Results",
    "Solver",
    "compare",
    "get_problem",
    "measure_overhead",
    "plot_boxes",
    "plot_controls",
    "plot_convergence",
    "plot_history",
    "plot_targets",
    "report",
    "reproduce",
]
