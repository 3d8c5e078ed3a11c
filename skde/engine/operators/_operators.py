"""Forwards to `skde.engine.operators`."""

from typing import Any

from . import (
    between,
    binomial,
    binomial_mask,
    differential,
    draw_below,
    draw_donors,
    midpoint,
    redraw,
)

__all__ = [
    "binomial",
    "binomial_mask",
    "differential",
    "draw_below",
    "draw_donors",
    "midpoint",
    "redraw",
]


def draw_between(rng: Any, ends: Any, count: int) -> Any:
    return between(ends, rng.random(count))
