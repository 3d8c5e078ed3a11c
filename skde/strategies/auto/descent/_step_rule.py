"""What a descent expects of the rule that chooses its steps."""

from __future__ import annotations

from enum import Enum, auto
from typing import ClassVar, Protocol

from skde.numerics import Floats

from ._subspace import Iterate, Subspace


class Step(Enum):
    """Where a step stands."""

    TRYING = auto()  # the method has `trials` to evaluate
    TAKEN = auto()  # the iterate moves to the best trial
    FAILED = auto()  # no trial gained what the slopes promised
    NEEDLESS = auto()  # the slopes promise no gain beyond the errors


class StepRule(Protocol):
    """Plain data: a model of the outputs, and the step under way.

    Attributes
    ----------
    needs_bends : bool
        It starts from two-sided differences, and is sure of a minimum only after those.
    trials : ndarray of shape (count, n)
        The points to evaluate next.
    chosen : int
        After `judge`, the row of the trial that is the best so far, or -1.
    """

    needs_bends: ClassVar[bool]
    trials: Floats
    chosen: int

    def probe_sizes(self, space: Subspace, here: Iterate) -> Floats:
        """Return the lengths of one-sided differences that balance error against curvature."""

    def frame(self) -> Floats | None:
        """Return an upper triangle whose rows are conjugate directions of unit bend, if known."""

    def learn(
        self, space: Subspace, here: Iterate, slopes: Floats, bends: Floats, steps: Floats
    ) -> None:
        """Put new derivatives into the model, and into `here`."""

    def aim(self, space: Subspace, here: Iterate, afresh: bool) -> Step:
        """Begin a step; if `afresh`, forget the model first."""

    def judge(self, space: Subspace, here: Iterate, points: Floats, outputs: Floats) -> Step:
        """Take the results of the `trials`, which may have been moved to these `points`."""

    def moved(self, space: Subspace, here: Iterate, point: Floats, outputs: Floats) -> bool:
        """Note the step that `here` is about to take; tell if the next needs no new slopes."""

    def effects(self, space: Subspace, here: Iterate) -> Floats:
        """Return how much the value would change, were each coordinate to cross its range."""

    def is_smooth(self, space: Subspace, here: Iterate, fall: float) -> bool:
        """Tell whether the descent, which came down by `fall`, ended with no digits to gain."""
