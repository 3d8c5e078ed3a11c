"""The commands of ``python -m skde.benchmark``.

Each has a function that declares its options, and one that takes them as keywords. An option that
is not given is left out, so that its default is that of the Python function behind the command.
"""

import argparse
import math
import re
import sys
import textwrap
from argparse import ArgumentParser
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import skde
from skde.benchmark._optional import require
from skde.benchmark.papers._papers import PAPERS
from skde.benchmark.papers._reproduce import SHIFTED, reproduce
from skde.benchmark.problems._catalog import TuningTask, gather, plain_name, suites
from skde.benchmark.problems._spoiling import LEVELS
from skde.benchmark.reporting._drawing import grid, save
from skde.benchmark.reporting._plots import plot_workers
from skde.benchmark.reporting._report import report
from skde.benchmark.results._results import Results
from skde.benchmark.results._tables import Table, as_text, write_csv
from skde.benchmark.running._calls import compare_calls
from skde.benchmark.running._compare import compare
from skde.benchmark.running._peers import PEERS, TUNING_PEERS
from skde.benchmark.timing._overhead import measure_overhead
from skde.benchmark.timing._workers import MODES, POOLS, measure_workers

from ._words import own_problem, read_solvers

_EXAMPLES = """examples:
  %(prog)s compare model.py:misfit --bounds 0:10 -5:5 --solvers auto jade scipy --out mine
  %(prog)s compare bbob --dimension 5 --instances 1 2 3 --budget 200D --runs 1
  %(prog)s compare constrained --returned --spoil digits --budget 100D --solvers auto scipy
  %(prog)s compare fits --solvers auto auto:residuals=True least_squares
  %(prog)s reproduce nmside --runs 2 --out nmside"""
_TOPICS = ("problems", "solvers", "papers")
_FOR_OWN_FUNCTION = ("bounds", "vectorized", "residuals", "reference", "optimum", "threshold")
_MOST_ROWS_SHOWN = 60
_FEW_RUNS = 10
_WRAPPER = textwrap.TextWrapper(100, " " * 2, " " * 6, break_on_hyphens=False)


def _folder(text: str) -> Path:
    return Path(text).expanduser()


def _pair(text: str) -> tuple[float, float]:
    plain = text.strip("()[], ").replace("\N{MINUS SIGN}", "-")
    try:
        low, high = map(float, re.split("[:,]", plain))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW:HIGH, such as -5:5, got {text!r}") from None
    return low, high


def _add_output(parser: ArgumentParser, out: str) -> None:
    add = parser.add_argument
    add("--out", type=_folder, metavar="DIR", help=out)
    add("--no-pictures", dest="pictures", action="store_false", default=True, help="tables only")


def _add_running(parser: ArgumentParser, processes: bool = True) -> None:
    add = parser.add_argument
    add("--seed", type=int, help="the seed of the first run (default 0)")
    add("--quiet", dest="progress", action="store_false", default=True, help="no progress bar")
    if processes:
        add("--workers", type=int, help="processes, or -1 for all cores (default 1)")


def _add_list(parser: ArgumentParser) -> None:
    parser.add_argument("topic", nargs="?", choices=_TOPICS, default=None)


def _list(topic: str | None) -> None:
    """Show the names that can be used."""
    for each in [topic] if topic else _TOPICS:
        if each == "problems":
            print("Suites and their problems")
            groups: dict[str, Any] = suites()
        elif each == "solvers":
            print("Solvers")
            groups = {"strategies": skde.strategies.names(), "peers": PEERS}
            groups["peers for tuning"] = TUNING_PEERS
        else:
            print("Papers and their algorithms")
            groups = {
                f"{name} ({paper.runs} runs)": [entry.label for entry in paper.entries]
                for name, paper in PAPERS.items()
            }
        for title, names in groups.items():
            print(_WRAPPER.fill(f"{title}: {', '.join(names)}"))


def _add_compare(parser: ArgumentParser) -> None:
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
    add("--instances", nargs="+", type=int, metavar="N", help="default 1")
    add("--spoil", metavar="KIND[:LEVEL]", help=f"what solvers see: {', '.join(LEVELS)}")
    add("--returned", action="store_true", help="one call gives the value and the constraints")
    add(
        "--budget",
        type=lambda text: None if text.lower() == "none" else text,
        help="evaluations for each run: a number, such as 20000; a number for each variable, such "
        "as 2000D (the default; 100000 with constraints, 100 for tuning); or none, to call each "
        "solver with its defaults",
    )
    add("--maxiter", type=int, help="passed to skde and SciPy")
    add("--runs", type=int, help="for each solver and instance (default 10)")
    add("--full-budget", dest="stop_at_threshold", action="store_false", help="go on when solved")
    _add_running(parser)
    _add_output(parser, "write here, reusing its runs (default: nowhere)")
    add = parser.add_argument_group("for module:function or file.py:function").add_argument
    add(
        "--bounds",
        nargs="+",
        type=_pair,
        metavar="LOW:HIGH",
        help="each variable's, or one for all with --dimension",
    )
    add("--vectorized", action="store_true", help="it also takes a column per point")
    add("--residuals", action="store_true", help="it returns the residuals of a fit")
    add(
        "--reference",
        nargs="+",
        type=float,
        metavar="WORST",
        help="it returns several objectives, and these are their worst values of interest",
    )
    add("--optimum", type=float, help="its best known value")
    add("--threshold", type=float, help="the error that counts as solved (default 1e-8)")


def _compare(problems: list[str], pictures: bool, **options: Any) -> None:
    """Run solvers on problems, with equal budgets and seeds."""
    if (out := options.get("out")) and pictures:
        require("matplotlib", "plot")
    own = {name: options.pop(name) for name in _FOR_OWN_FUNCTION if name in options}
    if own and not any(":" in word for word in problems):
        raise ValueError(f"--{min(own)} is for module:function only, such as model.py:misfit")
    form = options.get("dimension"), "returned" in options
    given = [own_problem(word, own, *form) if ":" in word else word for word in problems]
    shared = {"maxiter": options.pop("maxiter")} if "maxiter" in options else {}
    solvers = read_solvers(options.pop("solvers", None) or _usual_solvers(given[0]), shared)
    results = compare(given, solvers, **options)
    _show_results(results, None)
    if out:
        report(results, out, pictures=pictures)
        print(f"\nThe runs and the report are in {out}")
    else:
        print("\nAdd --out DIR to keep the runs and to get tables and pictures.")


def _usual_solvers(problem: Any) -> list[str]:
    task = gather(problem)[0]
    if isinstance(task, TuningTask):
        return ["auto", "tpe", "random"]
    if task.reference is not None:
        return ["auto", "jade", "random"]
    told = ["auto:residuals=True"] if task.residuals else []
    return [*told, "auto", "lshade", "jade", "nmside", "ede", "best1bin", "scipy"]


def _show_results(results: Results, reference: str | None) -> None:
    statistics = results.statistics()
    errors = ["best", "median", "mean", "worst"]
    columns = ["problem", "solver", *errors, "success_rate", "evaluations_to_threshold"]
    columns += ["found_best", "evaluations_to_best"]
    if len(statistics) <= _MOST_ROWS_SHOWN:
        print(as_text(statistics, columns, precise=errors), end="\n\n")
    if wins := [row for row in results.wins(reference) if row["test"] == "rank_sum"]:
        print("Rank-sum tests at 5%, with Holm's correction")
        print(as_text(wins, ["solver", "rival", "wins", "ties", "losses"]), end="\n\n")
        print("The chance of ending lower than a rival, with ties as half")
        print(as_text(results.duels(reference)), end="\n\n")
    print(results)
    if not math.isnan(p_value := results.friedman()[1]):
        print(f"Friedman's test of the ranks: p = {p_value:.2g}")


def _add_calls(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("problems", nargs="*", metavar="PROBLEM", help="names or suites (default everyday)")
    add("--runs", type=int, help="of each call on each problem (default 1)")
    _add_running(parser, processes=False)


def _calls(**options: Any) -> None:
    """Give SciPy and skde the same calls, with the keywords that people pass."""
    print(as_text(compare_calls(**options)))


def _add_reproduce(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("paper", type=plain_name, help=", ".join(PAPERS))
    add("--runs", type=int, help="for each cell (default: the paper's)")
    add("--dimension", type=int, help="30, or 100 for dn_dade and ede")
    add("--functions", nargs="+", metavar="LABEL", help="only these, such as f1")
    add("--algorithms", nargs="+", metavar="LABEL", help="only these; see: list papers")
    add("--shifted", choices=SHIFTED, help="who also runs with a moved optimum (default main)")
    add("--budget-share", type=float, help="less than 1 for a quick look")
    _add_running(parser)
    _add_output(parser, "write here, reusing its runs (default PAPER-results)")


def _reproduce(paper: str, out: Path | None = None, **options: Any) -> None:
    """Rerun a paper, beside its published figures."""
    out = out or Path(f"{paper}-results")
    tables = reproduce(paper, out, **options)
    faults = tables.pop("impossible")
    for name, table in tables.items():
        if rows := [row for row in table if row.get("runs")]:
            print(f"{name.capitalize()}, runs in each cell: {rows[0]['runs']}")
            _show_paper_table(rows, PAPERS[paper].title)
    if options.get("runs", _FEW_RUNS) < _FEW_RUNS:
        print(f"With fewer than {_FEW_RUNS} runs, the verdicts are rough and the tests are weak.")
    print(f"Printed figures that cannot be true: {len(faults)}")
    print(f"The runs, tables and pictures are in {out}")


def _show_paper_table(table: Table, variant: str) -> None:
    columns = ["function", "name", "algorithm", "published_mean", "mean", "median"]
    if any(row.get("shifted_mean") not in (None, row["mean"]) for row in table):
        columns.append("shifted_mean")
    print(as_text(table, [*columns, "verdict", "published_rank_sum", "rank_sum"]), end="\n\n")
    headings = {
        "verdict": "{}, against its published means",
        "rank_sum": f"{variant} against {{}}, by rank sum",
        "shifted_rank_sum": f"{variant} against {{}}, with the optimum shifted",
    }
    for key, heading in headings.items():
        for algorithm in dict.fromkeys(row["algorithm"] for row in table):
            found = Counter(row.get(key) for row in table if row["algorithm"] == algorithm)
            if counts := [f"{word} {count}" for word, count in found.most_common() if word]:
                print(f"{heading.format(algorithm)}: {', '.join(counts)}")
    print()


def _add_report(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=_folder, help="a folder that holds runs.csv, or that file")
    parser.add_argument("--reference", default=None, help="the solver to test against the others")
    _add_output(parser, "default: beside the runs")


def _report(source: Path, reference: str | None, pictures: bool, out: Path | None = None) -> None:
    """Make tables and pictures from stored runs."""
    results, out = Results.load(source), out or (source if source.is_dir() else source.parent)
    if reference is not None and reference not in results.solvers:
        labels = {plain_name(label): label for label in results.solvers}
        reference = labels.get(plain_name(reference), reference)
    report(results, out, reference=reference, pictures=pictures)
    _show_results(results, reference)
    print(f"\nThe report is in {out}")


def _add_overhead(parser: ArgumentParser) -> None:
    parser.add_argument("strategies", nargs="*", help="default: the same six calls to both")
    parser.add_argument("--repeats", type=int, help="keep the least of this many (default 5)")


def _overhead(**options: Any) -> None:
    """Measure the CPU time for each point, beside SciPy."""
    print(as_text(measure_overhead(**options)))


def _add_workers(parser: ArgumentParser) -> None:
    add = parser.add_argument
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
    _add_running(parser, processes=False)
    _add_output(parser, "for workers.csv and workers.png")


def _workers(pictures: bool, out: Path | None = None, **options: Any) -> None:
    """Measure the time to a target on workers that sleep."""
    if out:
        out.mkdir(parents=True, exist_ok=True)
    axes = grid(1) if out and pictures else None  # which fails now if matplotlib is missing
    table = measure_workers(**options)
    print(as_text(table))
    if out:
        write_csv(table, out / "workers.csv")
        if axes:
            save([plot_workers(table, *axes)], out / "workers.png")


_COMMANDS: dict[str, tuple[Any, Any]] = {
    "list": (_add_list, _list),
    "compare": (_add_compare, _compare),
    "calls": (_add_calls, _calls),
    "reproduce": (_add_reproduce, _reproduce),
    "report": (_add_report, _report),
    "overhead": (_add_overhead, _overhead),
    "workers": (_add_workers, _workers),
}


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="python -m skde.benchmark",
        description="Compare strategies on test problems or your own, and rerun the five papers.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (add_options, run) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=run.__doc__, description=run.__doc__, argument_default=argparse.SUPPRESS
        )
        # Before Python 3.14 argparse takes values such as -5:5 and -1e-3 for unknown options.
        command._negative_number_matcher = re.compile(r"-(\.?\d|inf)")
        add_options(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    options = vars(_parser().parse_args(argv))
    command = options.pop("command")
    try:
        _COMMANDS[command][1](**options)
    except KeyboardInterrupt:
        kept = command == "reproduce" or (command == "compare" and "out" in options)
        print("Stopped." + " The same command carries on from here." * kept, file=sys.stderr)
        return 130
    except (ImportError, OSError, TypeError, ValueError) as error:
        if getattr(error, "__notes__", None):  # raised in a run: the traceback shows where
            raise
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0
