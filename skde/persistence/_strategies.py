"""How stored files name a strategy, in a way that outlasts new settings and new defaults."""

import dataclasses
import json
import re
from typing import Any

from skde.engine import Strategy
from skde.engine.persistence._digest import digest, summary, without_addresses


def changed_settings(strategy: Strategy) -> dict[str, Any]:
    """Return the settings that are not at their defaults; a release may add or retune the rest."""
    return {
        field.name: getattr(strategy, field.name)
        for field in dataclasses.fields(strategy)
        if field.init
        and (
            field.default is dataclasses.MISSING
            or digest(getattr(strategy, field.name)) != digest(field.default)
        )
    }


def describe_strategy(strategy: Strategy, free: tuple[str, ...] = ()) -> dict[str, Any]:
    """Return the name and the settings, except those in `free`."""
    settings = changed_settings(strategy).items()
    return {
        "strategy": strategy.name,
        "the strategy's settings": {
            name: summary(value)
            for name, value in settings
            if name not in free and not (isinstance(value, str) and value == strategy.name)
        },
    }


def strategy_identity(strategy: Strategy) -> str:
    """Return a text that tells strategies apart, and that no later release changes."""
    settings = describe_strategy(strategy)["the strategy's settings"]
    for name, value in changed_settings(strategy).items():
        if callable(value):  # all functions have the same digest
            settings[name] = without_addresses(repr(value))
    settings = json.loads(json.dumps(settings), parse_int=float)  # 1 is 1.0
    return strategy.name + (json.dumps(settings, sort_keys=True) if settings else "")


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
