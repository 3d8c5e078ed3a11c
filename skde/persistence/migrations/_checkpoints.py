"""The steps that bring the content of a checkpoint from each version of the format to the next.

To change the format, append a step to `_STEPS` and add a sample of the new version to the tests.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skde.engine._plain import Instance, replace_instances
from skde.persistence._digest import digest

Content = dict[str, Any]

_REPEAT, _STRAY = -1, -3  # the phases of batches, as versions 1 and 2 numbered them
_RECEIVERS = {_REPEAT: "repeat", -2: "late", _STRAY: "stray"}
_NO_JOURNAL = [np.empty((0, 3), int), np.empty(0, int), np.empty(0)]
_FIXED_EQ_TOL = 1e-8  # before each equality's tolerance was measured
_ALL_NOISE_CHECKS = 2  # a run of version 1 never looked for noise, and need not begin to
_RENAMED = {
    "Archive": "DonorArchive",
    "Brood": "BredBatch",
    "FrontSurvey": "NormalizedFront",
    "Pace": "StallTest",
    "Scout": "FrontRestart",
    "Scouting": "FrontRestarts",
}


def _hand_out_by_ticket(content: Content) -> None:
    """Version 1 had one pending batch, in the private part; version 2 has tickets, in the core."""
    search = content["search"]
    core, (position, monitor, memory) = search["core"], search["private"]
    old, asked = position.fields, content.get("asked")
    # The memory of the first `auto` means nothing to later ones, which go on from the population.
    rebuilt = getattr(memory.fields.get("restarts"), "name", None) == "Restarts"
    search["private"] = None if rebuilt else [monitor, memory]
    out, batches = 0 if asked is None else len(asked), []
    if content.get("strayed") and out:
        strays = {"batch": _instance(points=asked), "rows": None, "told": 0}
        batches = [_open_batch(strays, _STRAY, out)]
    elif old["pending"] and not old["pending"].fields["batch"].fields.get("refine"):
        phase = _STRAY if rebuilt and old["phase"] else old["phase"]
        batches = [_open_batch(old["pending"].fields, phase, out)]
    told = batches[0].fields["told"] if batches else np.empty(0, bool)
    core |= {
        "repeats": core["repeats"] and [*core["repeats"], {}],
        "tickets": _instance(batches=batches, issued=len(told)),
        "position": position,
        "selection": _instance(varied=old["varied"], checks=_ALL_NOISE_CHECKS),
        "offers": _instance(parts=[] if old["offered"] is None else [old["offered"]]),
    }
    if content["kind"] == "optimizer":
        content |= {"asked": list(range(told.sum(), told.sum() + out)), "widths": {}}
    elif content["solver"]["private"][0] is not None:  # inside one of SciPy's local optimizers
        content["solver"]["private"] = None, _NO_JOURNAL


def _open_batch(pending: Content, phase: int, out: int) -> Instance:
    points, told = pending["batch"].fields["points"], pending["told"]
    scores = np.full(len(points), complex(np.inf, np.inf))
    rows = np.arange(len(scores)) if pending["rows"] is None else pending["rows"]
    if told:
        scores[rows[:told]] = pending["scores"][:told]
    return _instance(
        batch=pending["batch"],
        phase=phase,
        first_ticket=0,
        rows=pending["rows"],
        told=np.arange(len(rows)) < told,
        handed=told + out,
        results=_instance(points=points, scores=scores),
    )


def _make_core_plain(content: Content) -> None:
    """Version 2 stored the engine's classes in the core; version 3 has only keys and arrays."""
    search = content["search"]
    core, private = _plain_core(search["core"]), search["private"]
    content["search"] = {"core": core, "selection": None, "strategy": None}
    if private is not None:
        private[1].fields.pop("fits", None)  # a cache of `screened`
        content["search"]["strategy"] = {
            "class": search.get("strategy_class"),
            "version": search["private_version"],
            "state": replace_instances(private, _renamed),
        }
    if content["kind"] == "optimizer":
        results = [core["best"], core["population"], core["counts"]["npoints"]]
        receipts = [int(digest(results)[-8:], 16)] if len(core["best"]["scores"]) else []
        content["receipts"] = np.array(receipts, np.uint32)
        return
    ledger, (polish, journal) = content["solver"]["core"], content["solver"]["private"]
    content["solver"] = {
        "core": {"eq_tol": _FIXED_EQ_TOL} | ledger,
        "journal": journal,
        "witnesses": {"ordinary": None, "leading": None},
        "private": {"repair": ledger.pop("repair", None), "polishing": polish is not None},
    }
    facts = content.pop("problem")["facts"]
    content["facts"] = {name: facts[name] for name in facts if name != "watched data"}


def _plain_core(old: Content) -> Content:
    position, tickets = old["position"].fields, old["tickets"].fields
    counts = ("nit", "generation", "npoints", "nrepeats", "nfailed", "width", "room", "gained_at")
    return {
        "population": _table(old["points"], old["scores"], old.get("outputs")),
        "best": _table(old["best_points"], old["best_scores"], old.get("best_outputs")),
        "minima": _table_of(old.get("minima")),
        "offers": [_table_of(part) for part in old["offers"].fields["parts"]],
        "record": _table_of(old.get("record")),
        "archive": old["repeats"],
        "batches": [_plain_batch(opened.fields) for opened in tickets["batches"]],
        "tickets": tickets["issued"],
        "findings": _findings(old["selection"]),
        "counts": {name: old[name] for name in counts if name in old},
        "extra_points": None,
        "roughness": old.get("roughness", 0.0),
        "evidence": old.get("evidence", ""),
        "patience": old.get("patience", False),
        **{name: position[name] for name in ("phase", "verdict", "idle", "F", "CR")},
        **{name: old[name] for name in ("stopping_rule", "history", "history_stride", "rng")},
    }


def _plain_batch(opened: Content) -> Content:
    batch = opened["batch"].fields
    return {
        **{name: batch.get(name) for name in ("points", "F", "CR", "tag", "phase")},
        **{name: batch.get(name, False) for name in ("sequential", "probe", "gradient")},
        **{name: opened[name] for name in ("first_ticket", "rows", "told", "handed")},
        "receiver": _RECEIVERS.get(opened["phase"], opened["phase"]),
        "results": _table_of(opened["results"]),
    }


def _findings(selection: Instance) -> Content:
    old = selection.fields
    kind = "absolute residuals" if old.get("absolute_sigma") else "residuals"
    fit = {
        "kind": "likelihood" if selection.name == "Likelihood" else kind,
        "at": _table_of(old.get("fitted")),
        "covariance": old.get("covariance"),
        "degrees_of_freedom": old.get("degrees_of_freedom"),
    }
    front = [old.get("front"), *old.get("arrivals", [])]
    return {
        "varied": old["varied"],
        "foreign": old.get("has_foreign", False),
        "noisy": bool(old.get("found") or old.get("declared")),
        "noise_checks": old.get("checks", 0),
        "standard_error": old["race"].fields["error"] if old.get("race") else None,
        "fit": fit if fit["at"] is not None and old.get("measurement") is None else None,
        "front": [_table_of(part) for part in front if part is not None],
        "settled": old.get("settled", False),
    }


def _table(points: np.ndarray, scores: np.ndarray, outputs: Content | None = None) -> Content:
    return {"points": points, "scores": scores, "outputs": outputs or {}}


def _table_of(population: Instance | None) -> Content | None:
    return None if population is None else _table(**population.fields)


def _instance(**fields: Any) -> Instance:
    return Instance("", fields)


def _renamed(name: str, fields: Content) -> Instance:
    return Instance(_RENAMED.get(name, name), fields)


# The step at position i changes the content from version i + 1 to the next.
_STEPS: list[Callable[[Content], None]] = [_hand_out_by_ticket, _make_core_plain]
FORMAT_VERSION = len(_STEPS) + 1


def migrate(content: Content) -> Content:
    """Bring the content of a checkpoint up to date. Its "version" stays that of the file."""
    if content["version"] < 1:
        raise ValueError(f"its format version is {content['version']}")
    for step in _STEPS[content["version"] - 1 :]:
        step(content)
    return content


def facts_as_now_meant(content: Content, now: Content) -> Content:
    """Return a run's facts, restated for a call that chose another strategy when it was stored.

    Up to version 2, SciPy's keywords chose plain best1bin, or `auto` ignored them. They now steer
    `auto`, which has its own number of members.
    """
    facts = dict(content["facts"])
    if content["version"] < 3 and now["strategy"] == "auto":
        settings = "the strategy's settings"
        if facts["strategy"] == "best1bin":
            facts |= {name: now[name] for name in ("strategy", settings, "the population size")}
        steering = now[settings].keys() & {"mutation", "recombination"}
        facts[settings] = facts[settings] | {name: now[settings][name] for name in steering}
    return facts


def curve_fit_results(content: Content) -> Content | None:
    """Return what `curve_fit` stored while it ran through the solver: the best points first."""
    if content["version"] > 2 or content["facts"].get("what func returns") != "residuals":
        return None
    core = content["search"]["core"]
    tables = [core[name] for name in ("best", "minima", "population") if core[name] is not None]
    points, scores = (np.concatenate([t[name] for t in tables]) for name in ("points", "scores"))
    order = scores.argsort(kind="stable")
    nfev = content["solver"]["core"]["nfev"]
    return {"run": {"points": points[order], "values": scores.imag[order], "nfev": nfev}}
