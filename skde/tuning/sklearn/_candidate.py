"""A candidate of a search, and the results of its fits."""

from dataclasses import dataclass, field
from typing import Any

Scores = float | dict[str, float]


@dataclass(frozen=True)
class Fit:
    """The result on one fold. If fitting failed there is its traceback, and no score."""

    fit_time: float
    score_time: float
    test: Scores | None = None
    train: Scores | None = None
    error: str | None = None

    @classmethod
    def read(cls, result: dict[str, Any]) -> "Fit":
        """Translate scikit-learn's record of a fit."""
        times = result["fit_time"], result["score_time"]
        if result["fit_error"] is not None:
            return cls(*times, error=result["fit_error"].strip())
        return cls(*times, _floats(result["test_scores"]), _floats(result.get("train_scores")))


def _floats(scores: Any) -> Scores | None:
    if isinstance(scores, dict):
        return {name: float(score) for name, score in scores.items()}
    return None if scores is None else float(scores)


@dataclass
class Candidate:
    """Parameters to cross-validate.

    Attributes
    ----------
    point : dict
        The codes of the parameters in the search space.
    given : int or None
        Its place in ``initial_params``, whose entries may differ from their points.
    round : int
        The round of successive halving. Any other search has only one.
    number : int
        Its place within the round.
    """

    point: dict[str, float]
    phase: str
    generation: int = 0
    given: int | None = None
    round: int = 0
    number: int = 0
    params: dict[str, Any] = field(default_factory=dict)
    fits: list[Fit] = field(default_factory=list)

    @property
    def key(self) -> tuple[Any, ...]:
        """What tells the candidates of one round apart."""
        return self.given, *sorted(self.point.items())

    @property
    def failed(self) -> bool:
        return any(fit.error is not None for fit in self.fits)
