"""The interface of `auto`'s searches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from skde.engine import Batch, Population, Run, stored

if TYPE_CHECKING:
    from ._evidence import Evidence


@stored
@dataclass(frozen=True)
class Parts:
    """The switches of `Auto`, as far as they apply to this run."""

    rotation: bool
    descent: bool
    scan: bool
    restarts: bool
    cma: bool
    usual_size: bool
    persists: bool


@dataclass(eq=False, kw_only=True)
class Attempt:
    """One search from its start to its end, as plain data. It reports its end to the evidence.

    Attributes
    ----------
    number : int
        Identifies it in the tags of its batches.
    out : int
        Its points that are under evaluation.
    """

    number: int = 0
    out: int = 0
    done: bool = False

    @property
    def ready(self) -> bool:
        """Whether it can propose points now."""
        return not self.out

    def propose(self, run: Run) -> Batch:
        raise NotImplementedError

    def update(self, run: Run, evidence: Evidence, evaluated: Population) -> bool:
        """Take the results of a batch; return whether they completed a generation."""
        raise NotImplementedError
