"""`fit_many`, which fits one model to each curve of a stack."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skde.engine._checks import one_of
from skde.numerics import Floats, Indices, Mask
from skde.persistence._files import check_version

from ._library import Library, Stack
from ._solve import Settings, refuse_failure
from .model._calls import quiet
from .model._data import FitData, as_numbers, read_loss, require_positive
from .model._model import Model
from .model._parameters import Parameters, read_parameters

_FORMAT_VERSION = 1  # of a pickle
_NUMBERS_AT_ONCE = 2**16  # of the curves in a chunk
_FIRST_CURVES = 96  # from all over the stack, whose fits are the first starts of the rest


@dataclass(eq=False, repr=False)
class ManyFits:
    """The fits of a stack of curves. Below, ``...`` is the shape of the stack.

    Attributes
    ----------
    params, errors : dict of ndarray of shape (...)
        The values and the standard errors of each parameter, by name. They are NaN for a curve
        that could not be fitted.
    names : list of str
        The parameters, in the order of the model's signature.
    x : ndarray of shape (..., N)
    covariance : ndarray of shape (..., N, N)
    success : ndarray of bool, of shape (...)
        The fit converged, stands out from noise, has errors, and gives no reason for doubt.
    chi2, reduced_chi2, degrees_of_freedom : ndarray of shape (...)
        As for `fit`.
    """

    names: list[str]
    x: Floats
    covariance: Floats
    success: Mask
    chi2: Floats
    degrees_of_freedom: Indices

    @property
    def params(self) -> dict[str, Floats]:
        return {name: self.x[..., index] for index, name in enumerate(self.names)}

    @property
    def errors(self) -> dict[str, Floats]:
        return {name: np.sqrt(self.covariance[..., i, i]) for i, name in enumerate(self.names)}

    @property
    def reduced_chi2(self) -> Floats:
        return self.chi2 / np.where(self.degrees_of_freedom > 0, self.degrees_of_freedom, math.nan)

    def __repr__(self) -> str:
        good, unfitted = int(self.success.sum()), int(np.isnan(self.chi2).sum())
        counts = f"{good} with success, {self.success.size - good - unfitted} in doubt"
        lines = [f"Fits of {self.success.size} curves: {counts}, {unfitted} not fitted"]
        width = max(map(len, self.names))
        if good:
            lines.append(f"  {'':{width}}" + "".join(f"{h:>12}" for h in ("5%", "median", "95%")))
        for name, values in self.params.items() if good else ():
            cells = np.quantile(values[self.success], [0.05, 0.5, 0.95])
            lines.append(f"  {name:{width}}" + "".join(f"{cell:12.5g}" for cell in cells))
        return "\n".join(lines)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"version": _FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("the pickled fits", state.pop("version"), _FORMAT_VERSION)
        vars(self).update(state)


def fit_many(
    model: Callable[..., Any],
    x: Any,
    curves: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    p0: Any = None,
    bounds: Any = None,
    fixed: dict[str, float] | None = None,
    absolute_sigma: bool = False,
    nan_policy: str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    effort: float = 1,
    rng: Any = 0,
    workers: Any = 1,
    progress: bool = False,
) -> ManyFits:
    """Fit ``model(x, *parameters)`` to each of many curves, globally and with no need of a guess.

    The curves lend each other their fits as starts, and descend together. They are read in chunks,
    so the stack may be a memory map.

    Parameters
    ----------
    model : callable
        As for `fit`.
    x : array_like or object
        Its first argument, the same for all curves.
    curves : array_like of shape (..., M)
        The observations, with each curve along the last axis. Masked ones are left out.
    sigma : array_like, optional
        Their standard deviations, in any shape that broadcasts to that of `curves`.
    p0, bounds, fixed : optional
        As for `fit`, and the same for all curves.
    absolute_sigma : bool, default False
        Take `sigma` as it is. Otherwise it is scaled to the scatter of each curve.
    nan_policy : {"omit", "raise"}, optional
        Leave out the observations that are NaN or inf, or refuse the stack. By default a curve
        that has any is not fitted.
    loss, f_scale, effort, rng : optional
        As for `fit`.
    workers : optional
        As in `differential_evolution`, for a model that does not broadcast.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    ManyFits
        A curve that cannot be fitted has NaN and no success.

    Examples
    --------
    >>> import numpy as np
    >>> def decay(t, height, rate):
    ...     return height * np.exp(-rate * t)
    >>> time, rates = np.linspace(0, 50, 40), np.array([[0.02, 0.05], [0.1, 0.3]])
    >>> curves = decay(time, 3, rates[..., None]) + 0.001 * np.sin(time**2)
    >>> fit_many(decay, time, curves).params["rate"].round(2)
    array([[0.02, 0.05],
           [0.1 , 0.3 ]])
    """
    from tqdm.auto import tqdm

    parameters = read_parameters(model, p0, bounds, fixed)
    if not parameters.free.any():
        raise ValueError("every parameter is fixed, so there is nothing to fit")
    settings = Settings.read(absolute_sigma, read_loss(loss, f_scale), effort, rng, workers)
    reader = _Reader(x, curves, sigma, nan_policy, len(parameters.lower))
    caller, fits = Model(model, reader.template, parameters), _unfitted(parameters, reader.count)
    bar = tqdm(total=reader.count, unit=" curves", disable=not progress)
    with bar, quiet(), caller.using(settings.workers):
        caller.begin(parameters.start, trusted=parameters.is_guessed or not settings.effort)
        library, has_begun = Library(caller, settings), False
        for chunk in reader.chunks(settings.rng):
            rows, stack = reader.read(chunk)
            if len(rows):
                if not (has_begun := has_begun or library.begin(stack)):
                    refuse_failure(caller)
                found = library.fit(stack)
                fits.x[rows] = parameters.in_full(found.points)
                fits.covariance[rows] = parameters.covariance_in_full(found.covariance)
                fits.chi2[rows], fits.degrees_of_freedom[rows] = found.chi2, found.freedom
                fits.success[rows] = found.success
            bar.update(len(chunk))
    arrays = {name: value for name, value in vars(fits).items() if name != "names"}
    shaped = {name: array.reshape(reader.shape + array.shape[1:]) for name, array in arrays.items()}
    return ManyFits(fits.names, **shaped)


def _unfitted(parameters: Parameters, count: int) -> ManyFits:
    size = len(parameters.names)
    x, covariance, chi2 = (np.full((count, *[size] * axes), math.nan) for axes in (1, 2, 0))
    return ManyFits(
        parameters.names, x, covariance, np.zeros(count, bool), chi2, np.zeros(count, int)
    )


class _Reader:
    """Checks a stack of curves, and reads it a chunk at a time.

    Attributes
    ----------
    template : FitData
        The x, and one curve's shape and type.
    """

    def __init__(self, x: Any, curves: Any, sigma: Any, nan_policy: Any, least_count: int) -> None:
        self._policy = nan_policy and one_of("nan_policy", nan_policy, ("omit", "raise"))
        self._least_count = least_count
        curves = curves if isinstance(curves, np.ndarray) else as_numbers(curves)
        if curves.ndim == 0 or curves.shape[-1] < 2:
            raise ValueError(f"curves must have each curve along its last axis; got {curves.shape}")
        self.shape, size = curves.shape[:-1], curves.shape[-1]
        self.count, self._curves = math.prod(self.shape), curves[None]
        x = as_numbers(x) if isinstance(x, list | tuple | np.ndarray) else x
        if isinstance(x, np.ndarray) and not np.isfinite(x).all():
            raise ValueError("x has NaN or inf; leave those places out of x and of the curves")
        if len(getattr(x, "shape", ())) == 1 and size % max(len(x), 1):
            raise ValueError(
                f"x has {len(x)} values, but curves has shape {curves.shape}; each curve must lie "
                "along the last axis"
            )
        self.template = FitData(
            x, np.zeros(size, complex if curves.dtype.kind == "c" else float), None, None
        )
        self._chunk, self._sigma = max(_NUMBERS_AT_ONCE // size, 1), None
        if sigma is not None:
            try:
                self._sigma = np.broadcast_to(sigma, curves.shape)[None]
            except ValueError:
                raise ValueError(
                    f"sigma has shape {np.shape(sigma)}, which does not broadcast to the shape of "
                    f"curves, {curves.shape}"
                ) from None
        if sigma is not None or self._policy == "raise":  # now, and not after an hour of fits
            for first in range(0, self.count, self._chunk):
                self.read(np.arange(first, min(first + self._chunk, self.count)))

    def chunks(self, rng: np.random.Generator) -> Iterator[Indices]:
        """Yield the flat positions of all curves: first a few from all over, and then in order."""
        few = min(_FIRST_CURVES, self.count, 8 * self._chunk)
        first = np.sort(rng.choice(self.count, few, replace=False))
        yield first
        for start in range(0, self.count, self._chunk):
            rows = np.arange(start, min(start + self._chunk, self.count))
            yield rows[~np.isin(rows, first)]

    def read(self, rows: Indices) -> tuple[Indices, Stack]:
        """Return those of the curves that can be fitted, and their positions."""
        index = np.unravel_index(rows, self._curves.shape[:-1])
        part = self._curves[index]
        y, hidden = as_numbers(part), np.ma.getmaskarray(part)
        gaps = ~np.isfinite(y) & ~hidden
        if self._policy == "raise" and gaps.any():
            where = np.unravel_index(rows[gaps.any(axis=1)][0], self.shape)
            raise ValueError(f"the curve at {tuple(map(int, where))} has NaN or inf")
        used = ~(hidden | gaps)
        parts = 1 + np.iscomplexobj(y)
        kept = (parts * used.sum(axis=1) >= self._least_count) & (
            ~gaps.any(axis=1) | (self._policy == "omit")
        )
        y, used, weights = np.where(used, y, 0.0)[kept], used[kept], None
        if self._sigma is not None:
            sigma = np.where(used, np.asarray(self._sigma[index], float)[kept], 1.0)
            weights = np.tile(used / require_positive(sigma), parts)
        elif not used.all():
            weights = np.tile(used * 1.0, parts)
        return rows[kept], Stack(self.template.weighted(y), weights)
