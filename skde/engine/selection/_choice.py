"""The selection that a caller's arguments ask for."""

import numpy as np

from skde.engine import Box, Strategy
from skde.engine._arguments import Arguments
from skde.engine._checks import flag_or_none, whole_number

from ._fit import Covariance
from ._noise import NoiseCheck, Repeating
from ._pareto import ParetoSelection

_MOST_FRONT_SIZE = 10_000
_MOST_LIKELIHOOD_VARIABLES = 200  # a pass over the Hessian then takes 40,000 points


def read_selection(call: Arguments, box: Box, strategy: Strategy, several: bool) -> NoiseCheck:
    """Check the arguments of the `call` that say what its results are: one value or `several`."""
    noisy, residuals, absolute_sigma, likelihood = (
        flag_or_none(name, getattr(call, name))
        for name in ("noisy", "residuals", "absolute_sigma", "likelihood")
    )
    front_size = whole_number("front_size", call.front_size, 1, _MOST_FRONT_SIZE)
    if absolute_sigma and not residuals:
        raise ValueError("absolute_sigma is about residuals, so it needs residuals=True")
    if likelihood and (residuals or several):
        raise ValueError(
            "with likelihood=True, func returns one number: minus the log-likelihood. It goes "
            "with neither residuals nor several objectives"
        )
    if likelihood and (count := np.count_nonzero(~box.integer)) > _MOST_LIKELIHOOD_VARIABLES:
        raise ValueError(
            f"likelihood=True takes at most {_MOST_LIKELIHOOD_VARIABLES} continuous variables, "
            f"since their Hessian costs the square of that in evaluations; got {count}"
        )
    if several:
        return ParetoSelection(size=front_size, declared=None)
    selection = Repeating(declared=noisy, refreshes=not strategy.concurrent)
    if residuals:
        selection.fit = Covariance("absolute residuals" if absolute_sigma else "residuals")
    elif likelihood:
        selection.fit = Covariance("likelihood")
    return selection
