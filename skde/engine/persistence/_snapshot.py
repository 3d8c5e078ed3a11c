"""A search as plain data: a stable core, and a private part that only its own version reads.

Every later release must read the core, so entries may be added to it but never changed or removed.
"""

from pathlib import Path
from typing import Any

import numpy as np

from skde.engine._history import History
from skde.engine._population import Population
from skde.engine._search import Search
from skde.engine._stop import Stop
from skde.engine._warning import warn
from skde.engine.stopping._monitor import within_tolerance

from ._plain import from_plain, to_plain

PRIVATE_VERSION = 1  # raise it when Position, Pending, Batch or Monitor change
_COUNTS = ("generation", "npoints", "nrepeats", "nfailed")


def export_search(search: Search, arrays: list[np.ndarray]) -> dict[str, Any]:
    """Return the state as JSON data that refers to `arrays`. These are live, not copies."""
    run, history = search.run, search.history
    core = {
        "points": run.population.points,
        "scores": run.population.scores,
        "best_points": run.best.points,
        "best_scores": run.best.scores,
        "nit": search.nit,
        "verdict": search.position.verdict,
        "varied": search.position.varied,
        "F": search.position.F,
        "CR": search.position.CR,
        "stopping_rule": _stopping_rule(search),
        "history": history.rows[: history.count],
        "history_stride": history.stride,
        "rng": run.rng.bit_generator.state,
        "repeats": None if search.repeats is None else search.repeats.export(),
    } | {name: int(getattr(run, name)) for name in _COUNTS}
    return {
        "core": to_plain(core, arrays),
        "private_version": [PRIVATE_VERSION, search.strategy.memory_version],
        "private": to_plain([search.position, run.monitor, run.memory], arrays),
    }


def restore_search(search: Search, data: dict[str, Any], arrays: list[np.ndarray]) -> bool:
    """Put exported state into a new search for the same problem.

    Return whether it will go on exactly as the exported one would have. If not, the private part
    is of another version, and the search carries on from the core: it makes a new start, which the
    stored members then join.
    """
    core = from_plain(data["core"], arrays)
    _restore_core(search, core)
    whole = _restore_private(search, data, arrays)
    if not whole and len(search.run.best):
        search.offer(search.members())
    search.position.verdict = _standing_verdict(search, core)
    return whole


def warn_of_core_only(path: Path) -> None:
    warn(
        f"{path} holds the inner state of another version of skde or of the strategy. The search "
        "carries on from its population, best point and counts, but not as it would have."
    )


def _restore_core(search: Search, core: dict[str, Any]) -> None:
    run = search.run
    run.population = Population(core["points"], core["scores"])
    run.best = Population(core["best_points"], core["best_scores"])
    for name in _COUNTS:
        setattr(run, name, core[name])
    run.rng.bit_generator.state = core["rng"]
    search.nit, position = core["nit"], search.position
    position.varied, position.F, position.CR = core["varied"], core["F"], core["CR"]
    search.history = History(core["history"], len(core["history"]), core["history_stride"])
    if search.repeats is not None:
        search.repeats.restore(*core["repeats"])


def _restore_private(search: Search, data: dict[str, Any], arrays: list[np.ndarray]) -> bool:
    if data["private_version"] != [PRIVATE_VERSION, search.strategy.memory_version]:
        return False
    try:
        private = from_plain(data["private"], arrays)
    except (KeyError, TypeError):  # a stored class or one of its fields has gone
        return False
    search.position, search.run.monitor, search.run.memory = private
    return True


def _stopping_rule(search: Search) -> list[Any]:
    terms = search.run.terms
    return [terms.tolerances, terms.spend_budget, terms.patient]


def _standing_verdict(search: Search, core: dict[str, Any]) -> str | None:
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
