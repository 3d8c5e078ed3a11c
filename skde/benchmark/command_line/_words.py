"""Reads the words of ``python -m skde.benchmark``: its options, problems and solvers."""

import argparse
import ast
import importlib
import os
import re
import runpy
import sys
from argparse import Namespace
from functools import partial, reduce
from pathlib import Path
from typing import Any

from skde.benchmark.papers._papers import PAPERS
from skde.benchmark.papers._reproduce import SHIFTED
from skde.benchmark.problems._catalog import MAX_DIMENSION, TuningTask, gather
from skde.benchmark.problems._problem import RETURNED, Function, Problem
from skde.benchmark.problems._spoiling import LEVELS
from skde.benchmark.running._solver import Solver
from skde.benchmark.timing._workers import MODES, POOLS

_NEGATIVE = re.compile(r"-(\.?\d|inf)")
TOPICS = ("problems", "solvers", "papers")
_EXAMPLES = """examples:
  %(prog)s compare model.py:misfit --bounds 0:10 -5:5 --solvers auto jade scipy --out mine
  %(prog)s compare bbob --dimension 5 --instances 1 2 3 --budget 200D --runs 1
  %(prog)s compare constrained --returned --spoil digits --budget 100D --solvers auto scipy
  %(prog)s compare fits --solvers auto auto:residuals=True least_squares
  %(prog)s reproduce nmside --runs 2 --out nmside"""
USUAL_DIMENSION = 10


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


def _names_in(source: str) -> dict[str, Any]:
    if source.endswith(".py"):
        if not Path(source).is_file():
            raise FileNotFoundError(f"there is no file {source}")
        sys.path.append(str(Path(source).resolve().parent))  # for the files beside it
    try:
        if source.endswith(".py"):
            return runpy.run_path(source)
        return vars(importlib.import_module(source))
    except Exception as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name
        if not f"{source}.".startswith(f"{absent}."):
            error.add_note(f"This was while loading {source}.")
        raise


def _import_function(reference: str) -> Function:
    """Return the function that ``module:function`` or ``file.py:function`` names."""
    source, _, path = reference.rpartition(":")
    if not source:
        raise ValueError(f"expected module:function or file.py:function, got {reference!r}")
    names, (first, *rest) = _names_in(os.path.expanduser(source)), path.split(".")
    try:
        return reduce(getattr, rest, names[first])
    except (KeyError, AttributeError):
        raise ValueError(f"{source} has no function named {path!r}") from None


def _refuse_own_options(arguments: Namespace, reason: str) -> None:
    for name in "bounds", "vectorized", "residuals", "reference", "optimum", "threshold":
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name} cannot be used: {reason}")


def _own_problem(reference: str, arguments: Namespace) -> Problem:
    function = _import_function(reference)
    if isinstance(function, Problem):
        _refuse_own_options(arguments, f"{reference} is a Problem, which has its own")
        return function
    if not arguments.bounds:
        raise ValueError(f"{reference} needs --bounds, such as --bounds 0:10 -5:5")
    bounds, dimension = arguments.bounds, arguments.dimension
    if dimension is not None and len(bounds) not in (1, dimension):
        raise ValueError(f"--dimension is {dimension}, but --bounds has {len(bounds)} pairs")
    if dimension is not None and not 1 <= dimension <= MAX_DIMENSION:
        raise ValueError(f"--dimension must be from 1 to {MAX_DIMENSION}, got {dimension}")
    if arguments.threshold is not None and arguments.optimum is None:
        raise ValueError("--threshold is a distance from the optimum, so it needs --optimum")
    return Problem(
        reference,
        function,
        bounds * (dimension or 1) if len(bounds) == 1 else bounds,
        vectorized=bool(arguments.vectorized),
        constraints=RETURNED if arguments.returned else (),
        residuals=bool(arguments.residuals),
        reference=arguments.reference,
        optimum=arguments.optimum,
        threshold=Problem.threshold if arguments.threshold is None else arguments.threshold,
    )


def read_problems(arguments: Namespace) -> list[Any]:
    names = arguments.problems
    if not any(":" in name for name in names):
        _refuse_own_options(arguments, "it is for module:function only, such as model.py:misfit")
    return [_own_problem(name, arguments) if ":" in name else name for name in names]


def _usual_solvers(first_problem: Any) -> list[str]:
    task = gather(first_problem, USUAL_DIMENSION, [1])[0]
    if isinstance(task, TuningTask):
        return ["auto", "tpe", "random"]
    if task.reference is not None:
        return ["auto", "jade", "random"]
    told = ["auto:residuals=True"] if task.residuals else []
    return [*told, "auto", "lshade", "jade", "nmside", "ede", "best1bin", "scipy"]


def _options(text: str) -> dict[str, Any]:
    """Read ``key=value,...`` with Python's literals as values. A bare word is a string."""
    try:
        call = ast.parse(f"options({text})", mode="eval").body
        if not isinstance(call, ast.Call) or call.args or not all(k.arg for k in call.keywords):
            raise ValueError
        return {
            str(k.arg): k.value.id if isinstance(k.value, ast.Name) else ast.literal_eval(k.value)
            for k in call.keywords
        }
    except (SyntaxError, ValueError):
        raise ValueError(f"expected options such as polish=False,popsize=5, got {text!r}") from None


def read_solvers(arguments: Namespace, first_problem: Any) -> dict[str, Solver]:
    shared = {} if arguments.maxiter is None else {"maxiter": arguments.maxiter}
    solvers = {}
    for word in arguments.solvers or _usual_solvers(first_problem):
        name, colon, options = word.partition(":")
        solver = Solver(name, **shared | _options(options))
        solvers[solver._label + colon + options.strip()] = solver
    return solvers
