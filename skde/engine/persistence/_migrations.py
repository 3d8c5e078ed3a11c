"""All that is known about older files: the steps between checkpoint formats, and old identities.

To change the format, append a step to `_STEPS` and add a sample of the new version to the tests.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ._fingerprint import without_addresses

State = tuple[dict[str, Any], list[np.ndarray]]  # a header, and the arrays that it refers to

# The step at position i takes (header, arrays) from version i + 1 to the next.
_STEPS: list[Callable[[dict[str, Any], list[np.ndarray]], State]] = []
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
