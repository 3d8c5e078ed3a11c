"""The ways in which a simulator's output falls short of an exact formula."""

from typing import Any

import numpy as np

from skde.engine._checks import one_of, real_number, whole_number
from skde.numerics import Floats

LEVELS = {
    "digits": 6,
    "float32": None,
    "ripple": 1e-4,
    "relative": 0.3,
    "additive": 0.1,
    "spikes": 0.01,
}
_RANDOM = ("relative", "additive", "spikes")
_RIPPLES = 1e7  # across the box: finer than any step that a solver takes on purpose
_SPIKE_CHANCE, _SPIKE_SIZE = 0.1, 1000


class Spoiler:
    """Applies a `spoil`, such as ``"digits:4"``. Relative noise scales the distance from `base`."""

    def __init__(self, spoil: str, bounds: Floats, base: float) -> None:
        self.kind, self.level = _read(spoil)
        self.is_random, self.base = self.kind in _RANDOM, base
        spans = np.ptp(bounds, axis=1)
        self.spans = np.where(spans > 0, spans, 1)

    def outputs(self, exact: Any, x: Floats, rng: np.random.Generator) -> Any:
        """Spoil what the function gave for one point, or for a column per point."""
        if not self.is_random:
            return self._coarsen(exact, x)
        draws = self.level * rng.standard_normal(np.shape(exact))
        if self.kind == "relative":  # the second term keeps the mean where it was
            return self.base + (exact - self.base) * np.exp(draws - self.level**2 / 2)
        if self.kind == "spikes":
            draws = draws * np.where(rng.random(np.shape(exact)) < _SPIKE_CHANCE, _SPIKE_SIZE, 1)
        return exact + draws

    def constraints(self, exact: Any, x: Floats) -> Any:
        """Spoil constraint values as loads against a limit of 1; near 0 they would stay exact."""
        return exact if self.is_random else self._coarsen(np.add(exact, 1.0), x) - 1

    def _coarsen(self, exact: Any, x: Floats) -> Any:
        if self.kind == "ripple":
            frequencies = _RIPPLES * np.log(np.arange(len(x)) + 2) / self.spans
            return exact * (1 + self.level * np.sin(frequencies @ x))
        if self.kind == "float32":
            with np.errstate(over="ignore"):
                return np.float32(exact).astype(float)
        printed = [float(f"{value:.{self.level:.0f}g}") for value in np.ravel(exact).tolist()]
        return np.reshape(printed, np.shape(exact))[()]


def _read(text: Any) -> tuple[str, float]:
    """Return the kind and the level in a text such as ``"ripple"`` or ``"digits:4"``."""
    if not isinstance(text, str):
        raise TypeError(f"spoil must be a text such as 'digits' or 'digits:4', got {text!r}")
    name, _, given = (part.strip() for part in text.lower().partition(":"))
    usual = LEVELS[one_of("spoil", name, LEVELS)]
    if usual is None:
        if given:
            raise ValueError(f"{name} takes no level, got {text!r}")
        return name, 0.0
    try:
        level = float(given or usual)
    except ValueError:
        raise ValueError(f"the level in {text!r} must be a number, as in {name}:{usual}") from None
    if name == "digits":
        return name, whole_number("the number of digits", level, 1, 17)
    return name, real_number(f"the level of {name}", level, 0, 1e300 if name != "relative" else 10)


def spoil_name(text: Any) -> str:
    """Return the one spelling of a kind and its level."""
    kind, level = _read(text)
    return kind if LEVELS[kind] is None else f"{kind}:{level:.12g}"
