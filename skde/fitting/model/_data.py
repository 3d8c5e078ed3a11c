"""The data of a fit, checked and weighted as SciPy's `curve_fit` does, and the robust losses."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from skde.engine._checks import one_of, real_number
from skde.numerics import Floats, Indices, Mask

_MOST_PREDICTORS = 32  # more columns than this are a table that the model looks things up in

# SciPy's robust losses of a squared residual, each with its first and second derivative.
_LOSSES: dict[str, Callable[[Floats], Any]] = {
    "soft_l1": lambda z: (2 * z / ((root := np.sqrt(1 + z)) + 1), 1 / root, -0.5 / root**3),
    "huber": lambda z: (
        np.minimum(z, 1) + 2 * ((root := np.sqrt(np.maximum(z, 1))) - 1),
        1 / root,
        -0.5 * (z > 1) / root**3,
    ),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}


@dataclass(frozen=True)
class Loss:
    """A robust loss, by SciPy's name or as its callable. It sets in at residuals of `scale`."""

    kind: str | Callable[[Floats], Any]
    scale: float

    def __call__(self, squares: Floats) -> tuple[Floats, Floats]:
        """Return the terms of the cost, and their derivatives by the squares."""
        terms, slopes, _ = self._derivatives(squares)
        return self.scale**2 * terms, slopes

    def curvatures(self, residuals: Floats) -> Floats:
        """Return the weight of each residual in the cost's curvature, as SciPy takes it."""
        _, slopes, bends = self._derivatives(residuals**2)
        return np.asarray(np.maximum(slopes + 2 * bends * (residuals / self.scale) ** 2, 0.0))

    def _derivatives(self, squares: Floats) -> list[Floats]:
        function = _LOSSES[self.kind] if isinstance(self.kind, str) else self.kind
        parts = function(squares.ravel() / self.scale**2)
        return [np.reshape(part, squares.shape) for part in parts]


def read_loss(loss: Any, f_scale: Any) -> Loss | None:
    if not callable(loss) and one_of("loss", loss, ["linear", *_LOSSES]) == "linear":
        return None
    if not 0 < real_number("f_scale", f_scale) < math.inf:
        raise ValueError(f"f_scale must be positive, got {f_scale!r}")
    return Loss(loss, float(f_scale))


class FitData(NamedTuple):
    """What a model is compared with."""

    x: Any  # the model's first argument
    y: np.ndarray  # the observations, real or complex, in the shape that the model returns
    used: Mask | None  # which of them count, if not all do
    weights: Floats | None  # 1 / sigma for each that counts, or their covariance's Cholesky factor

    @property
    def is_correlated(self) -> bool:
        return self.weights is not None and self.weights.ndim == 2

    def counted(self, table: np.ndarray) -> np.ndarray:
        """Take a column for each observation, and return those that count."""
        return table if self.used is None else table[..., self.used]

    def weighted(self, table: np.ndarray) -> Floats:
        """Take a column for each observation; return those that count, real, of unit variance."""
        table = self.counted(table)
        if self.is_correlated:
            table = linalg.solve_triangular(self.weights, table.T, lower=True, check_finite=False).T
        elif self.weights is not None:
            table = table * self.weights
        if self.y.dtype.kind == "c":
            return np.concatenate([table.real, table.imag], axis=-1)
        return table

    def sigmas(self) -> Floats:
        """Return the standard deviation of each observation that counts."""
        weights = np.ones(1) if self.weights is None else self.weights
        sigmas = np.linalg.norm(weights, axis=1) if self.is_correlated else 1 / np.abs(weights)
        return np.broadcast_to(sigmas, self.counted(self.y.ravel()).shape)

    def predictors(self) -> list[Floats]:
        """Return each variable in `x` that has a number for every observation that counts."""
        columns = [column for part in _parts(self.x) for column in _columns(part, self.y.shape)]
        return [self.counted(column) for column in columns[:_MOST_PREDICTORS]]

    def shifted(self, predictor: int, shift: float) -> FitData:
        """Return the data with one of the `predictors` moved up, but not beyond its range."""
        x = map_parts(
            lambda part: np.array(part, float) if _is_real(part) else part, as_arrays(self.x)
        )
        views = [column for part in _parts(x) for column in _columns(part, self.y.shape)]
        np.minimum(views[predictor] + shift, np.nanmax(views[predictor]), out=views[predictor])
        return self._replace(x=x)

    def sample(self, rows: Indices, factors: Floats) -> FitData:
        """Return some of the observations that count, with their weights times `factors`."""
        if self.weights is not None:
            factors = factors * (self.weights if self.weights.size == 1 else self.weights[rows])
        rows = rows if self.used is None else np.flatnonzero(self.used)[rows]
        x = map_parts(lambda part: _take(part, rows, self.y.size), self.x)
        return FitData(x, self.y.ravel()[rows], None, factors)


def as_arrays(x: Any) -> Any:
    """Return a column as an array, and a table as a dict of arrays. Models are faster on those."""
    if hasattr(x, "columns"):
        return {name: np.asarray(x[name]) for name in x.columns}
    return map_parts(lambda part: np.asarray(part) if hasattr(part, "__array__") else part, x)


def map_parts(function: Callable[[Any], Any], x: Any) -> Any:
    """Apply a function to `x`, or to each of its entries if it is a dict."""
    if isinstance(x, Mapping):
        return {name: function(part) for name, part in x.items()}
    return function(x)


def _parts(x: Any) -> list[Any]:
    arrays = as_arrays(x)
    return list(arrays.values()) if isinstance(arrays, dict) else [arrays]


def _is_real(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.dtype.kind in "fiu" and part.size > 1


def _columns(part: Any, shape: tuple[int, ...]) -> list[Floats]:
    if not _is_real(part):
        return []
    size, part = math.prod(shape), part.astype(float, copy=False)
    if (lead := _leading_axes(part, size)) is not None:
        return list(part.reshape(math.prod(part.shape[:lead]), size))
    if len(part) == size:
        return list(part.reshape(size, -1).T)
    # Several curves over one x are often returned end to end.
    return [np.resize(part, size)] if part.ndim == 1 and not size % len(part) else []


def _leading_axes(part: np.ndarray, size: int) -> int | None:
    """Return how many axes come before those that run over the observations, if the last do."""
    return next((k for k in range(part.ndim) if math.prod(part.shape[k:]) == size), None)


def _take(part: Any, rows: Indices, size: int) -> Any:
    if not isinstance(part, np.ndarray):
        return part.take(rows) if hasattr(part, "take") else part
    if (lead := _leading_axes(part, size)) is not None:
        return part.reshape(*part.shape[:lead], size)[..., rows]
    return part[rows] if part.shape[:1] == (size,) else part


def read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: Any
) -> FitData:
    """Check the arguments. The errors have SciPy's words, which callers may match."""
    x = as_numbers(xdata) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    y, masked = as_numbers(ydata), np.ma.isMaskedArray(ydata)
    used = ~np.ma.getmaskarray(ydata) if masked else np.ones(y.shape, bool)
    arrays = [y[used] if masked else y]
    if isinstance(x, np.ndarray):
        arrays.append(xdata.compressed() if np.ma.isMaskedArray(xdata) else x)
    _check_numbers(arrays, check_finite, nan_policy)
    if nan_policy == "omit":
        used &= ~np.isnan(y)
    if np.ma.isMaskedArray(xdata) or (nan_policy == "omit" and not _is_whole(xdata)):
        gaps = np.isnan(np.ma.filled(np.ma.asarray(xdata, float), np.nan))
        gaps = gaps.T if gaps.shape[-used.ndim :] != used.shape else gaps  # a table has rows
        used &= ~gaps.any(axis=tuple(range(gaps.ndim - used.ndim)))
    if not used.any():
        raise ValueError("`ydata` must not be empty!")
    weights = None if sigma is None else _read_sigma(np.asarray(sigma, float), used)
    if used.all():
        return FitData(x, y, None, weights)
    if nan_policy == "omit" and np.shape(x)[-1:] == used.shape:
        # As in SciPy, the model is not asked about the points that are left out.
        return FitData(np.asarray(x)[..., used], y[used], None, weights)
    return FitData(x, y, used.ravel(), weights)


def _check_numbers(arrays: list[Any], check_finite: bool | None, nan_policy: Any) -> None:
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    if check_finite or (check_finite is None and nan_policy is None):
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError(
                "array must not contain infs or NaNs; to leave NaN out, pass nan_policy='omit'"
            )
    elif nan_policy == "raise" and any(np.isnan(array).any() for array in arrays):
        raise ValueError("The input contains nan values")


def require_positive(sigma: Floats) -> Floats:
    if not (sound := (sigma > 0) & (sigma < math.inf)).all():
        raise ValueError(
            f"sigma must be positive and finite, but {(~sound).sum()} of its values are not"
        )
    return sigma


def as_numbers(values: Any) -> np.ndarray:
    if np.asarray(values).dtype.kind == "c":
        return np.asarray(values, complex)
    return np.asarray(values, float)


def _is_whole(xdata: Any) -> bool:
    """Tell whether there is no NaN to leave out, as in an `xdata` that is not numbers at all."""
    array = np.asarray(xdata)
    return array.dtype.kind != "f" or not np.isnan(array).any()


def _read_sigma(sigma: Floats, used: np.ndarray) -> Floats:
    rows = used.ravel()
    if sigma.size == 1 or sigma.shape in (used.shape, rows.shape):
        sigma = sigma.ravel() if sigma.size == 1 else sigma.ravel()[rows]
        if not (np.abs(sigma) > 0).all():
            raise ValueError(
                "`sigma` must be positive: it must not be 0 or NaN. Leave out those points"
            )
        return 1.0 / sigma
    if sigma.shape != (used.size, used.size):
        raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for data of {used.shape}.")
    try:
        return np.asarray(linalg.cholesky(sigma[np.ix_(rows, rows)], lower=True))
    except linalg.LinAlgError as error:
        raise ValueError("`sigma` must be positive definite.") from error
