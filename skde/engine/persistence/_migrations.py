"""All that is known about older files: the steps between checkpoint formats, and old identities.

To change the format, append a step to `_STEPS` and add a sample of the new version to the tests.
"""

import dataclasses
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ._fingerprint import without_addresses

State = tuple[dict[str, Any], list[np.ndarray]]  # a header, and the arrays that it refers to

_STRAY = -3  # the phase of a batch whose strategy no longer waits for it


def _hand_out_by_ticket(header: dict[str, Any], arrays: list[np.ndarray]) -> State:
    """Version 1 had one pending batch, in the private part; version 2 has tickets, in the core."""
    search, optimizer = header["search"], header["kind"] == "optimizer"
    core, (old, *private) = search["core"]["dict"], search["private"]
    old = _fields(old)
    # The memory of the first `auto` means nothing to later ones, which go on from the population.
    rebuilt = '"class": "Restarts"' in json.dumps(private)
    search["private"] = None if rebuilt else private
    asked = arrays[header["asked"]["array"]] if optimizer and header["asked"] else ()
    batches = []
    if old["pending"] is not None and not _fields(_fields(old["pending"])["batch"])["refine"]:
        phase = _STRAY if rebuilt and old["phase"] else old["phase"]
        out = 0 if header.get("strayed") else len(asked)
        batches.append(_open_batch(_fields(old["pending"]), phase, out, arrays))
    if header.get("strayed") and len(asked):
        strays = {"batch": _object("Batch", points=header["asked"]), "rows": None, "told": 0}
        batches = [_open_batch(strays, _STRAY, len(asked), arrays)]
    opened = _fields(batches[0]) if batches else None
    count = len(arrays[opened["told"]["array"]]) if opened else 0
    handed, told = (opened["handed"], opened["ntold"]) if opened else (0, 0)
    core["tickets"] = _object(
        "Tickets", batches=batches, issued=count, out=handed - told, unhanded=count - handed
    )
    kept = {name: old[name] for name in ("phase", "verdict", "idle", "F", "CR")}
    core["position"] = _object("Position", **kept)
    core["selection"] = _object("Repeating", declared=False, varied=old["varied"])
    offered = [] if old["offered"] is None else [old["offered"]]
    sizes = [len(arrays[_fields(part)["scores"]["array"]]) for part in offered]
    core["offers"] = _object("Offers", parts=offered, count=sum(sizes))
    if optimizer:
        header |= {"asked": list(range(told, handed)), "widths": {"dict": {}}}
    elif header["solver"]["private"][0] is not None:  # inside one of SciPy's local optimizers
        header["solver"]["private_version"] = 0
    return header, arrays


def _open_batch(
    pending: dict[str, Any], phase: int, out: int, arrays: list[np.ndarray]
) -> dict[str, Any]:
    def added(array: np.ndarray) -> dict[str, int]:
        arrays.append(array)
        return {"array": len(arrays) - 1}

    points, told = _fields(pending["batch"])["points"], pending["told"]
    scores = np.full(len(arrays[points["array"]]), complex(np.inf, np.inf))
    rows = np.arange(len(scores)) if pending["rows"] is None else arrays[pending["rows"]["array"]]
    if told:
        scores[rows[:told]] = arrays[pending["scores"]["array"]][:told]
    return _object(
        "OpenBatch",
        batch=pending["batch"],
        phase=phase,
        first_ticket=0,
        rows=pending["rows"],
        told=added(np.arange(len(rows)) < told),
        handed=told + out,
        ntold=told,
        results=_object("Population", points=points, scores=added(scores)),
    )


def _fields(stored: dict[str, Any]) -> dict[str, Any]:
    return dict(stored["fields"]["dict"])


def _object(name: str, **fields: Any) -> dict[str, Any]:
    return {"class": name, "fields": {"dict": fields}}


# The step at position i takes (header, arrays) from version i + 1 to the next.
_STEPS: list[Callable[[dict[str, Any], list[np.ndarray]], State]] = [_hand_out_by_ticket]
FORMAT_VERSION = len(_STEPS) + 1


def migrate(header: dict[str, Any], arrays: list[np.ndarray]) -> State:
    """Bring the content of a checkpoint of any older version up to the current one."""
    if header["version"] < 1:
        raise ValueError(f"its format version is {header['version']}")
    for step in _STEPS[header["version"] - 1 :]:
        header, arrays = step(header, arrays)
    return header | {"version": FORMAT_VERSION}, arrays


# Version 0.1.0 identified the strategy of a study or a benchmark run by its repr, which showed:
_JDE = "mutation initial_mutation initial_recombination mutation_renewal recombination_renewal"
_JADE = "elite archive initial_mutation initial_recombination"
_RELEASED_SETTINGS = {
    "Auto": "rotation model descent scan restarts",
    "Classic": "updating scheme mutation recombination",
    "CoDE": "mutations recombinations",
    "Custom": "updating function legacy_rng",
    "DnDADE": "mutation mutation_scale margin initial_recombination initial_spread min_spread "
    "weights adaptive scheme elite",
    "EDE": "mutation recombination elite current_chance copy_chance opposition perturbation "
    "updating",
    "EPSDE": "schemes mutations recombinations reuse_chance",
    "JADE": f"{_JADE} learning_rate",
    "JDE": _JDE,
    "LSHADE": f"{_JADE} slots final_size",
    "MDE": f"{_JDE} guide_chance threshold guide_spread persistent",
    "MPDLSDE": "groups schemes best_chance mutation recombination local_steps local_batch radius "
    "shrink migration",
    "NMSIDE": "subset per_target mutation recombination exponent stagnation scheme",
    "SaDE": "schemes learning_period floor mutation_mean mutation_spread initial_recombination",
    "Strategy": "",
}


def released_repr(strategy: Any) -> str:
    """Return what ``repr`` gave in version 0.1.0, less addresses, to recognize what that stored.

    A setting that was added since shows only if it is not at its default, so then nothing matches.
    """
    ours = next(kind for kind in type(strategy).__mro__ if kind.__module__.startswith("skde."))
    released = _RELEASED_SETTINGS.get(ours.__name__, "").split()
    added = {field.name: field for field in dataclasses.fields(ours) if field.name not in released}
    text = repr(strategy)
    if type(strategy) is ours:
        shown = [name for name in added if getattr(strategy, name) != added[name].default]
        settings = (f"{name}={getattr(strategy, name)!r}" for name in released + shown)
        text = f"{ours.__name__}({', '.join(settings)})"
    else:  # a user's subclass may have a repr of its own
        for name, field in added.items():
            default = re.escape(f"{name}={field.default!r}")
            text = re.sub(rf", {default}(?=[,)])|(?<=\(){default}(, |(?=\)))", "", text, count=1)
    return without_addresses(text)
