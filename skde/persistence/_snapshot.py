"""The state of a search as plain data, for the checkpoint of a run or an `Optimizer`.

The *core* holds all results, as arrays and numbers under the keys that this file gives them. Every
later release must read it, so a change to those keys is a new version of the format. The states of
the strategy and of the selection are *private*: they name our classes, and may change freely. Where
one cannot be read, the search carries on from the core.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from skde.engine import Batch, Population, Run
from skde.engine._batch import LATE, REPEAT, STRAY, OpenBatch, Tickets
from skde.engine._checks import warn
from skde.engine._plain import revive
from skde.engine._record import History, PointLog
from skde.engine._schedule import START, Offers, Position
from skde.engine._search import Search
from skde.engine.selection._noise import Repeating
from skde.engine.selection._pareto import ParetoSelection
from skde.engine.stopping import Stop, within_tolerance

from ._format import Content

# Raise these when the fields of `Monitor`, or of a selection, change their meaning.
_MONITOR_VERSION, _SELECTION_VERSION = 1, 1
_COUNTS = ("nit", "generation", "npoints", "nrepeats", "nfailed", "width", "room", "gained_at")
_POSITION = ("phase", "verdict", "idle", "F", "CR")
_BATCH = ("points", "F", "CR", "sequential", "probe", "gradient", "tag", "phase")
_HANDING_OUT = ("first_ticket", "rows", "told", "handed")
_RECEIVERS = {REPEAT: "repeat", LATE: "late", STRAY: "stray"}  # any other is a strategy's phase


def export_table(population: Population | None) -> Content | None:
    if population is None:
        return None
    return {"points": population.points, "scores": population.scores, "outputs": population.outputs}


def read_table(table: Content) -> Population:
    return Population(table["points"], table["scores"], table["outputs"])


def export_search(search: Search) -> Content:
    """Return the state. Its arrays are live, not copies."""
    run, schedule, history = search.run, search.schedule, search.schedule.history
    core = {
        "population": export_table(run.population),
        "best": export_table(run.best),
        "minima": export_table(run.minima),
        "offers": [export_table(part) for part in schedule.offers.parts],
        "record": None if search.record is None else export_table(search.record.joined()),
        "archive": None if run.archive is None else run.archive.export(),
        "batches": [_export_batch(opened) for opened in run.tickets.batches],
        "tickets": run.tickets.issued,
        "findings": _export_findings(run.selection),
        "counts": {name: int(getattr(run, name)) for name in _COUNTS},
        "extra_points": search.extra_points,
        "roughness": run.roughness,
        "evidence": run.evidence,
        "patience": run.terms.patience < math.inf,
        **{name: getattr(schedule.position, name) for name in _POSITION},
        "stopping_rule": _stopping_rule(search),
        "history": history.rows[: history.count],
        "history_stride": history.stride,
        "rng": run.rng.bit_generator.state,
    }
    return {
        "core": core,
        "selection": {"version": _SELECTION_VERSION, "state": run.selection},
        "strategy": {
            "class": type(schedule.strategy).__name__,
            "version": _strategy_version(search),
            "state": [run.monitor, run.memory],
        },
    }


def restore_search(search: Search, data: Content) -> bool:
    """Put exported state into a new search for the same problem.

    Return whether the strategy could read its state. If not, that is of another version, and it
    carries on from the population. Points that were out still count when they come back.
    """
    core, run, schedule = data["core"], search.run, search.schedule
    _restore_core(search, core)
    _restore_selection(run, core["findings"], data["selection"])
    schedule.choose_strategy()
    verdict, private = _standing_verdict(search, core), data["strategy"]
    # A migration may drop the state on purpose, and other arguments may call for another strategy.
    expected = private is not None and private["class"] in (None, type(schedule.strategy).__name__)
    state = _revived(private, _strategy_version(search)) if expected else None
    started = schedule.position.phase != START
    if state is not None:
        run.monitor, run.memory = state
    elif started:
        run.monitor.observe(run.population)
        schedule.restart_from_population()
    schedule.position.verdict = verdict
    return state is not None or not (started and expected)


def warn_of_core_only(source: Path | str) -> None:
    warn(
        f"{source} holds the inner state of another version of skde or of the strategy. The search "
        "carries on from its population, best point and counts, but not as it would have."
    )


def _restore_core(search: Search, core: Content) -> None:
    run, schedule = search.run, search.schedule
    run.population, run.best = read_table(core["population"]), read_table(core["best"])
    if core["minima"] is not None:
        run.minima = read_table(core["minima"])
    for name, count in core["counts"].items():
        setattr(run, name, count)
    search.extra_points = core["extra_points"]
    if search.extra_points is None:  # not counted, but the iterations had no room for them
        search.extra_points = max(0, run.npoints - (run.nit + 1) * run.terms.iteration_points)
    if not core["patience"]:  # gains were not counted, so the wait for one begins now
        run.gained_at = run.npoints
    if core["record"] is not None:  # it goes on even if not asked for, to leave no gap
        search.record = PointLog(run.box)
        search.record.add(read_table(core["record"]))
    elif search.record is not None:
        warn(f"the run began without record=True, so its first {run.npoints} points are not kept")
    if run.archive is not None and core["archive"] is not None:
        run.archive.restore(*core["archive"])
    run.roughness, run.evidence = core["roughness"], core["evidence"]
    run.rng.bit_generator.state = core["rng"]
    run.tickets = _read_tickets(core)
    offers = [read_table(part) for part in core["offers"]]
    schedule.offers = Offers(offers, sum(map(len, offers)))
    schedule.position = Position(**{name: core[name] for name in _POSITION})
    schedule.history = History(core["history"], len(core["history"]), core["history_stride"])


def _export_batch(opened: OpenBatch) -> Content:
    return {
        **{name: getattr(opened.batch, name) for name in _BATCH},
        **{name: getattr(opened, name) for name in _HANDING_OUT},
        "receiver": _RECEIVERS.get(opened.phase, opened.phase),
        "results": export_table(opened.results),
    }


def _read_tickets(core: Content) -> Tickets:
    phases, tickets = {name: phase for phase, name in _RECEIVERS.items()}, Tickets()
    for stored in core["batches"]:
        opened = OpenBatch(
            Batch(**{name: stored[name] for name in _BATCH}),
            phases.get(stored["receiver"], stored["receiver"]),
            **{name: stored[name] for name in _HANDING_OUT},
            ntold=int(stored["told"].sum()),
            results=stored["results"] and read_table(stored["results"]),
        )
        tickets.batches.append(opened)
        tickets.out += opened.handed - opened.ntold
        tickets.unhanded += len(opened.told) - opened.handed
        tickets.repeating |= opened.phase == REPEAT
    tickets.issued = core["tickets"]
    return tickets


def _export_findings(selection: Any) -> Content:
    """Return what the selection has paid evaluations to learn."""
    error, fit, front = None, None, []
    if isinstance(selection, Repeating):
        error, measured = selection.race.error, selection.fit
        if measured is not None and measured.fitted is not None and measured.measurement is None:
            fit = {
                "kind": measured.kind,
                "at": export_table(measured.fitted),
                "covariance": measured.matrix,
                "degrees_of_freedom": measured.degrees_of_freedom,
            }
    if isinstance(selection, ParetoSelection):
        front = [export_table(part) for part in (selection.front, *selection.arrivals) if part]
    return {
        "varied": selection.varied,
        "foreign": selection.has_foreign,
        "noisy": bool(getattr(selection, "found", False) or selection.noisy),
        "noise_checks": getattr(selection, "checks", 0),
        "standard_error": error,
        "fit": fit,
        "front": front,
        "settled": getattr(selection, "settled", False),
    }


def _restore_selection(run: Run, findings: Content, private: Content | None) -> None:
    selection: Any = run.selection
    if (stored := _revived(private, _SELECTION_VERSION)) is not None:
        declared, run.selection = selection.noisy, selection.resumed(stored)
        if declared:
            run.selection = replace(run.selection, declared=True)
        return
    selection.varied, selection.has_foreign = findings["varied"], findings["foreign"]
    selection.found = findings["noisy"] and not selection.noisy
    selection.checks, selection.checked = findings["noise_checks"], run.best.copy() or None
    if isinstance(selection, Repeating):
        selection.race.error, fit = findings["standard_error"], findings["fit"]
        if fit and selection.fit and fit["kind"] == selection.fit.kind:
            selection.fit.fitted, selection.fit.matrix = read_table(fit["at"]), fit["covariance"]
            selection.fit.degrees_of_freedom = fit["degrees_of_freedom"]
    if isinstance(selection, ParetoSelection):
        selection.arrivals = [read_table(part) for part in findings["front"]]
        selection.settled = findings["settled"]
    for opened in run.tickets.batches:  # what the selection was measuring starts again
        if opened.phase == REPEAT:
            opened.phase, run.tickets.repeating = STRAY, False


def _revived(private: Content | None, version: Any) -> Any:
    """Return a private state, or None if it is of another version."""
    if private is None or private["version"] != version:
        return None
    try:
        return revive(private["state"])
    except (KeyError, TypeError):  # a stored class or one of its fields has gone
        return None


def _strategy_version(search: Search) -> list[int]:
    return [_MONITOR_VERSION, search.schedule.strategy.memory_version]


def _stopping_rule(search: Search) -> list[Any]:
    terms = search.run.terms
    return [terms.tolerances, terms.spend_budget, terms.patient]


def _standing_verdict(search: Search, core: Content) -> str | None:
    """Return the stored reason to stop, unless the caller has changed the rule behind it."""
    verdict, tolerances = core["verdict"], search.run.terms.tolerances
    if verdict not in Stop.__members__:
        return None
    if core["stopping_rule"] == _stopping_rule(search):
        return str(verdict)
    if tolerances is None or min(tolerances) < 0:
        return None
    with np.errstate(all="ignore"):
        return Stop.CONVERGED.name if within_tolerance(search.run.population, *tolerances) else None
