"""The record of a call of the solver."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from skde.engine import Strategy
from skde.engine._arguments import Arguments


class _Unset:
    def __repr__(self) -> str:
        return "<default>"


UNSET: Any = _Unset()  # for rng and seed, where None has a meaning


@dataclass(frozen=True, kw_only=True)
class Call(Arguments):
    """The arguments of `differential_evolution` or `pareto_front`, as the caller gave them."""

    func: Callable[..., Any]
    bounds: Any
    args: Any = ()
    jac: Any = None
    integrality: ArrayLike | None = None
    log_scale: ArrayLike | None = None
    constraints: Any = ()
    eq_tol: float | None = None
    evaluated: Any = None
    strategy: str | Strategy | Callable[..., Any] | None = None
    mutation: float | tuple[float, float] | None = None
    recombination: float | None = None
    updating: str | None = None
    rng: Any = UNSET
    seed: Any = UNSET
    workers: Any = 1
    vectorized: bool = False
    timeout: float | None = None
    on_error: str = "raise"
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0
    callback: Callable[..., Any] | None = None
    disp: bool = False
    progress: bool = False
