"""The grammar of ``python -m skde.benchmark``."""

import argparse
import re
from functools import partial
from pathlib import Path
from typing import Any

from skde.benchmark.papers._papers import PAPERS
from skde.benchmark.papers._reproduce import SHIFTED
from skde.benchmark.problems._spoiling import LEVELS
from skde.benchmark.timing._workers import MODES, POOLS

_NEGATIVE = re.compile(r"-(\.?\d|inf)")
TOPICS = ("problems", "solvers", "papers")
_EXAMPLES = """examples:
  %(prog)s compare model.py:misfit --bounds 0:10 -5:5 --solvers auto jade scipy --out mine
  %(prog)s compare bbob --dimension 5 --instances 1 2 3 --budget 200D --runs 1
  %(prog)s compare constrained --returned --spoil digits --budget 100D --solvers auto scipy
  %(prog)s compare fits --solvers auto auto:residuals=True least_squares
  %(prog)s reproduce nmside --runs 2 --out nmside"""


class _Parser(argparse.ArgumentParser):
    def _parse_optional(self, arg_string: str) -> Any:
        # Before Python 3.14 argparse takes values such as -5:5 and -1e-3 for unknown options.
        return None if _NEGATIVE.match(arg_string) else super()._parse_optional(arg_string)


def _pair(text: str) -> tuple[float, float]:
    plain = text.strip("()[], ").replace("\N{MINUS SIGN}", "-")
    try:
        low, high = map(float, re.split("[:,]", plain))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW:HIGH, such as -5:5, got {text!r}") from None
    return low, high


def _add_running(parser: argparse.ArgumentParser, usual_out: str) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help=f"write here, reusing its runs ({usual_out})")
    add("--seed", type=int, default=0, help="the seed of the first run (default 0)")
    add("--workers", type=int, default=1, help="processes, or -1 for all cores (default 1)")
    add("--quiet", action="store_true", help="show no progress bar")
    _add_pictures(parser)


def _add_pictures(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-pictures", dest="pictures", action="store_false", help="tables only")


def _add_compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problems", nargs="+", metavar="PROBLEM", help="a name, a suite, or module:function")
    add(
        "--solvers",
        nargs="+",
        metavar="NAME",
        help="options may follow a name, as in auto:batch_size=64,polish=False "
        "(default: auto and some rivals)",
    )
    add("--dimension", type=int, help="the number of variables (default 10)")
    add("--instances", nargs="+", type=int, default=[1], metavar="N", help="default 1")
    add("--spoil", metavar="KIND[:LEVEL]", help=f"what solvers see: {', '.join(LEVELS)}")
    add("--returned", action="store_true", help="one call gives the value and the constraints")
    add(
        "--budget",
        default="usual",
        help="evaluations for each run: a number, such as 20000; a number for each variable, such "
        "as 2000D (the default; 100000 with constraints, 100 for tuning); or none, to call each "
        "solver with its defaults",
    )
    add("--maxiter", type=int, help="passed to skde and SciPy")
    add("--runs", type=int, default=10, help="for each solver and instance (default 10)")
    add("--full-budget", action="store_true", help="go on after a problem is solved")
    _add_running(parser, "default: nowhere")
    add = parser.add_argument_group("for module:function or file.py:function").add_argument
    add(
        "--bounds",
        nargs="+",
        type=_pair,
        metavar="LOW:HIGH",
        help="each variable's, or one for all with --dimension",
    )
    add("--vectorized", action="store_const", const=True, help="it also takes a column per point")
    add("--residuals", action="store_const", const=True, help="it returns the residuals of a fit")
    add(
        "--reference",
        nargs="+",
        type=float,
        metavar="WORST",
        help="it returns several objectives, and these are their worst values of interest",
    )
    add("--optimum", type=float, help="its best known value")
    add("--threshold", type=float, help="the error that counts as solved (default 1e-8)")


def _add_reproduce(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paper", help=", ".join(PAPERS))
    add("--runs", type=int, help="for each cell (default: the paper's)")
    add("--dimension", type=int, default=30, help="30, or 100 for dn_dade and ede")
    add("--functions", nargs="+", metavar="LABEL", help="only these, such as f1")
    add("--algorithms", nargs="+", metavar="LABEL", help="only these; see: list papers")
    add("--shifted", choices=SHIFTED, default="main", help="who also runs with a moved optimum")
    add("--budget-share", type=float, default=1.0, help="less than 1 for a quick look")
    _add_running(parser, "default PAPER-results")


def _add_workers(parser: argparse.ArgumentParser) -> None:
    add = partial(parser.add_argument, default=argparse.SUPPRESS)
    add("workers", nargs="+", type=int, help="the numbers of workers to try, such as 16 64")
    add("--pool", choices=POOLS, help="default threads")
    add("--modes", nargs="+", choices=MODES, help="default: all")
    add("--problems", nargs="+", metavar="NAME", help="default: Rosenbrock's and Ackley's")
    add("--dimension", type=int, help="the number of variables (default 4)")
    add("--error", type=float, help="the target's distance from the optimum (default 1e-3)")
    add("--seconds", type=float, help="the mean run time of a point (default 0.1)")
    add("--sigma", type=float, help="the deviation of its logarithm (default 0.8)")
    add("--limit", type=float, help="give up after this many mean run times (default 1000)")
    add("--runs", type=int, help="on each problem (default 3)")
    add("--seed", type=int, help="the seed of the first run (default 0)")
    add("--out", type=Path, metavar="DIR", default=None, help="for workers.csv and workers.png")
    add("--quiet", action="store_true", default=False, help="show no progress bar")
    _add_pictures(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m skde.benchmark",
        description="Compare strategies on test problems or your own, and rerun the five papers.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose)

    command("list", "show the names that can be used").add_argument(
        "topic", nargs="?", choices=TOPICS
    )
    _add_compare(command("compare", "run solvers on problems, with equal budgets and seeds"))
    _add_reproduce(command("reproduce", "rerun a paper, beside its published figures"))
    report = command("report", "make tables and pictures from stored runs")
    report.add_argument("results", type=Path, help="a folder that holds runs.csv, or that file")
    report.add_argument("--out", type=Path, metavar="DIR", help="default: beside the runs")
    report.add_argument("--reference", help="the solver to test against the others")
    _add_pictures(report)
    overhead = command("overhead", "measure the CPU time for each point, beside SciPy")
    overhead.add_argument("strategies", nargs="*", help="default: the same six calls to both")
    overhead.add_argument("--repeats", type=int, default=5, help="keep the least of this many (5)")
    _add_workers(command("workers", "measure the time to a target on workers that sleep"))
    return parser
