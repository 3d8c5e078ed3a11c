"""The two quadratic models of a trust region. Their matrices are in units of the box's widths."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import stored
from skde.numerics import Floats

from ._subspace import Iterate, Subspace

_FIRST_BEND = 0.3  # of the bend that would make the first step just fill the region


@stored
@dataclass(eq=False)
class Lagrangian:
    """The value's gradient, and Powell's damped BFGS estimate of the Lagrangian's Hessian."""

    hessian: Floats | None = None
    multipliers: Floats = field(default_factory=lambda: np.empty(0))
    last_step: Floats | None = None

    def size(self, space: Subspace, step: Floats) -> float:
        return float(np.abs(step / space.width).max())

    def forget(self) -> None:
        self.hessian = None

    def moved(self, step: Floats) -> None:
        self.last_step = step

    def learn(self, space: Subspace, here: Iterate, slopes: Floats) -> None:
        step, self.last_step = self.last_step, None
        if step is None or self.hessian is None or not len(self.multipliers):
            return
        s = step / space.width
        y = (slopes - here.slopes) @ np.append(1.0, self.multipliers) * space.width
        image = self.hessian @ s
        expected, found = s @ image, s @ y
        if found < 0.2 * expected:
            share = 0.8 * expected / (expected - found)
            y, found = share * y + (1 - share) * image, 0.2 * expected
        updated = self.hessian + np.outer(y, y / found) - np.outer(image, image / expected)
        self.hessian = updated if np.isfinite(updated).all() else None

    def quadratic(
        self, space: Subspace, here: Iterate, outputs: Floats, radius: float
    ) -> tuple[Floats, Floats]:
        gradient = here.slopes[:, 0] * space.width
        if self.hessian is None:
            self.hessian = np.eye(len(gradient)) * (
                _FIRST_BEND * np.linalg.norm(gradient) / radius or 1.0
            )
        least = 1e-6 * np.linalg.norm(gradient) / radius + 1e-13 * self.hessian.diagonal()
        return self.hessian + np.diag(least), gradient

    def gain(
        self, space: Subspace, here: Iterate, step: Floats, outputs: Floats | None = None
    ) -> float:
        s = step / space.width
        bend = 0.0 if self.hessian is None else s @ self.hessian @ s
        return float(-step @ here.slopes[:, 0] - bend / 2)

    def error(self, space: Subspace, here: Iterate) -> float:
        return float(here.errors(space.value)[0]) / 2

    def sensitivity(self, space: Subspace, here: Iterate, length: Floats) -> tuple[float, Floats]:
        """Return the error of what is modelled, and its likely second derivatives."""
        bends = 0.0 if self.hessian is None else self.hessian.diagonal() / space.width**2
        return float(here.errors(space.value)[0]), bends + np.abs(here.slopes[:, 0]) / length


@stored
@dataclass(eq=False)
class GaussNewton:
    """The residuals' linearization. `gram` is J'J."""

    gram: Floats = field(default_factory=lambda: np.empty((0, 0)))
    multipliers: Floats = field(default_factory=lambda: np.empty(0))

    def size(self, space: Subspace, step: Floats) -> float:
        return float(np.linalg.norm(step / space.width))

    def forget(self) -> None:
        pass

    def moved(self, step: Floats) -> None:
        pass

    def learn(self, space: Subspace, here: Iterate, slopes: Floats) -> None:
        jacobian = slopes[:, space.residuals] * space.width[:, None]
        self.gram = jacobian @ jacobian.T

    def quadratic(
        self, space: Subspace, here: Iterate, outputs: Floats, radius: float
    ) -> tuple[Floats, Floats]:
        jacobian = here.slopes[:, space.residuals]
        own = jacobian @ here.outputs[space.residuals] * space.width
        free = ~np.where(own > 0, here.point <= space.lower, here.point >= space.upper)
        damping = _damping(self.gram[free][:, free], own[free], radius) if free.any() else 1.0
        hessian = self.gram + np.diag(damping + 1e-14 * self.gram.diagonal())
        return hessian, jacobian @ outputs[space.residuals] * space.width

    def gain(
        self, space: Subspace, here: Iterate, step: Floats, outputs: Floats | None = None
    ) -> float:
        now = here.outputs[space.residuals]
        change = step @ here.slopes[:, space.residuals]
        if outputs is not None:
            change += outputs[space.residuals] - now
        return float(-change @ (2 * now + change))

    def error(self, space: Subspace, here: Iterate) -> float:
        errors = here.errors(space.residuals)
        spread = 2 * np.linalg.norm(errors * here.outputs[space.residuals])
        return float(max(spread + errors @ errors, 1e-13 * here.value))

    def sensitivity(self, space: Subspace, here: Iterate, length: Floats) -> tuple[float, Floats]:
        """Return the error of what is modelled, and its likely second derivatives."""
        error = float(np.linalg.norm(here.errors(space.residuals)))
        return error, np.sqrt(self.gram.diagonal()) / space.width / length


def _damping(gram: Floats, gradient: Floats, radius: float) -> float:
    """Return the least multiple of the identity that keeps the step within about `radius`."""
    if not np.isfinite(gram).all():
        return np.nan
    bends, axes = np.linalg.eigh(gram)
    bends, parts = np.maximum(bends, 0.0), gradient @ axes
    damping = max(1e-22 * bends[-1], 1e-150)
    for _ in range(20):  # Newton's method on 1 / length, which is nearly linear (Moré, 1978)
        squares = (parts / (bends + damping)) ** 2
        length = np.sqrt(squares.sum())
        if not length > 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (squares / (bends + damping)).sum()
    return float(damping)
