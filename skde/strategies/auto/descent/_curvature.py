"""The BFGS estimate of the inverse Hessian."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from skde.engine import stored
from skde.numerics import Floats

_MOST_DENSE = 80
_MOST_PAIRS = 20
_MOST_GROWTH = 10.0


@stored
@dataclass(frozen=True, eq=False)
class Curvature:
    """A matrix in few dimensions; in many, a diagonal and the latest steps (L-BFGS)."""

    inverse: Floats
    pairs: list[tuple[Floats, Floats, float]] = field(default_factory=list)

    @classmethod
    def diagonal(cls, inverse: Floats) -> Curvature:
        return cls(np.diag(inverse) if len(inverse) <= _MOST_DENSE else inverse)

    def updated(self, step: Floats, change: Floats) -> Curvature:
        """Take in the `change` of the gradient over a `step`, unless it shows no upward bend."""
        product = step @ change
        if not 0 < product < np.inf:
            return self
        if self.inverse.ndim == 1:
            pair = step, change, float(product)
            return Curvature(self.inverse, [*self.pairs[1 - _MOST_PAIRS :], pair])
        image = self.inverse @ change
        # BFGS is slow to correct steps that are too short, so scale up first (Al-Baali, 1998).
        growth = float(np.fmin(np.fmax(product / (change @ image), 1.0), _MOST_GROWTH))
        image *= growth
        half = np.multiply.outer(step / product, (1 + change @ image / product) / 2 * step - image)
        return Curvature(growth * self.inverse + half + half.T)

    def solve(self, gradient: Floats) -> Floats:
        """Return the inverse Hessian times `gradient`."""
        if self.inverse.ndim == 2:
            return self.inverse @ gradient
        weights = []
        for step, change, product in reversed(self.pairs):
            weights.append(step @ gradient / product)
            gradient = gradient - weights[-1] * change
        result = self.inverse * gradient
        for step, change, product in self.pairs:
            result += (weights.pop() - change @ result / product) * step
        return result
