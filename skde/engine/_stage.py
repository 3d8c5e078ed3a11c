"""A finishing stage: work that follows the search, such as the polish."""

from __future__ import annotations

from typing import ClassVar

from ._batch import Batch
from ._population import Population
from ._run import Run
from .stopping import Stop


class Stage:
    """Each stage sets points aside, and spends them once those before it in the list have ended.

    The order is the polish, the race under noise, and the covariance. A stage's `room` is what the
    budget leaves beside the reserves of later ones. If a reserve shrinks, the search gets it back.
    """

    name: ClassVar[str]  # the tag of its batches

    def reserve(self, run: Run, budget: float) -> int:
        """Return the points to set aside from a finite `budget`."""
        raise NotImplementedError

    def is_due(self, run: Run, reason: Stop, room: float) -> bool:
        """Tell whether it has work that fits its room, in a search that has ended for `reason`."""
        raise NotImplementedError

    def propose(self, run: Run, room: float) -> Batch | None:
        """Return its next points, or None if the caller of the search runs this stage itself."""
        return None

    def update(self, run: Run, evaluated: Population) -> None:
        """Take the results of `propose`. The search has not noted them."""
