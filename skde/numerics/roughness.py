"""The error in a function's values, from a few of them along a short line.

A polynomial of low degree follows a smooth function there, so what it leaves over is error (Moré
and Wild, Estimating Computational Noise, 2011).
"""

import numpy as np

from skde.numerics import Floats, Mask

# Uneven, so that neither rounding nor a ripple can fall into step with them.
NODES = np.array([0.0, 1.0, 2.27, 3.39, 4.83, 5.96, 7.52, 8.61, 9.94])
QUICK_NODES = 4


def _leftovers(nodes: Floats) -> Floats:
    """Return orthonormal rows, of which those past row d ignore polynomials of degree d."""
    return np.linalg.qr(np.vander(nodes - nodes.mean(), increasing=True))[0].T


_QUICK = _leftovers(NODES[:QUICK_NODES])
_FULL = _leftovers(NODES[1:])  # without the first, where a descent may have stopped at a kink


def looks_smooth(values: Floats, rounding: Floats) -> Mask:
    """Tell from the first few values which outputs need no closer look.

    `values` has a row of outputs for each of the `QUICK_NODES`, and `rounding` is the error that
    floating-point arithmetic explains. An output that is not finite passes.
    """
    second, third = np.abs(_QUICK[2:] @ (values - values[0]))
    return ~(third > np.maximum(30 * rounding, 0.003 * second))


def roughness(values: Floats) -> tuple[Floats, Mask]:
    """Estimate the standard deviation of each output's error, from a row for each of the `NODES`.

    It is NaN for an output that is not finite. Also return whether it has levelled off; if a higher
    degree would still help, it is only an upper bound.
    """
    parts = _FULL[3:] @ (values[1:] - values[1])
    scale = np.abs(parts).max(axis=0)
    squares = (parts / np.where(scale > 0, scale, 1.0)) ** 2
    past_cubic, past_quartic = squares[1:].mean(axis=0), squares[2:].mean(axis=0)
    levelled = past_quartic > 0.01 * past_cubic
    return scale * np.sqrt(np.where(levelled, past_cubic, past_quartic)), levelled
