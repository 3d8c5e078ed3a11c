"""How earlier releases described a strategy or a search, to recognize what they stored."""

import dataclasses
import re
from typing import Any

from skde.persistence._digest import PREFIX, without_addresses
from skde.persistence._identity import Facts

_CODE = "the code of "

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


def search_facts_as_now_stated(old: Facts, now: Facts, opaque: list[str]) -> Facts:
    """Restate the facts of a search's checkpoint of version 1, given those of the search at hand.

    That version also described bytecode, the state of functions, callable objects and frozen
    estimators, and what could be reached from the data in `opaque`. Fitting again checks those.
    """
    code = [name for name in old if name.startswith(_CODE)]
    with_code = [name.removeprefix(_CODE).rpartition(" (")[0] for name in code]
    facts = {name: fact for name, fact in old.items() if name not in code}
    for name in facts.keys() & now.keys():
        hashed = name in opaque or (name in with_code and PREFIX in repr(facts[name]))
        if hashed or _is_part_of(now[name], facts[name]):
            facts[name] = now[name]
    return facts


def _is_part_of(now: Any, old: Any) -> bool:
    if isinstance(now, dict) and isinstance(old, dict):
        describes_object = now.keys() & {"class", "function", "frozen"}
        same_keys = now.keys() <= old.keys() if describes_object else now.keys() == old.keys()
        return same_keys and all(_is_part_of(now[key], old[key]) for key in now)
    if isinstance(now, list) and isinstance(old, list):
        return len(now) == len(old) and all(map(_is_part_of, now, old))
    return bool(now == old)
