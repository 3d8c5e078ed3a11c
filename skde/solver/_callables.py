"""Other ways to call `differential_evolution`: by a variant's name, and through ``minimize``."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from skde.engine._checks import float_array
from skde.engine.space import Permutation, Range
from skde.engine.space._declared import Declared
from skde.strategies._registry import resolve

from ._api import differential_evolution
from ._watching import wants_result

_VARIANT_DOC = """Minimize a function with {title}, at its paper's defaults.

    Parameters
    ----------
    func, bounds, args, *positional, **options
        As in `differential_evolution`. ``strategy`` may be a `skde.strategies.{settings}`, to
        change its settings.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `differential_evolution`.
    """


def _variant(name: str, title: str, settings: str) -> Callable[..., OptimizeResult]:
    def solve(
        func: Callable[..., Any],
        bounds: Any,
        args: Any = (),
        strategy: Any = name,
        *positional: Any,
        **options: Any,
    ) -> OptimizeResult:
        if not isinstance(resolve(strategy), type(resolve(name))):
            raise ValueError(
                f"skde.{name} runs {title}; for strategy={strategy!r} call differential_evolution"
            )
        return differential_evolution(func, bounds, args, strategy, *positional, **options)

    solve.__name__ = solve.__qualname__ = name
    solve.__doc__ = _VARIANT_DOC.format(title=title, settings=settings)
    return solve


nmside = _variant("nmside", "NMSIDE", "NMSIDE")
mde = _variant("mde", "MDE", "MDE")
dn_dade = _variant("dn_dade", "dn-DADE", "DnDADE")
mpdlsde = _variant("mpdlsde", "MPDLSDE", "MPDLSDE")
ede = _variant("ede", "EDE", "EDE")


def minimize_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Run `differential_evolution` as ``scipy.optimize.minimize(..., method=minimize_method)``.

    Parameters
    ----------
    fun, args
        The objective and its further arguments.
    x0 : array_like or dict
        The first member. As in SciPy's own methods, an array is clipped to the bounds.
    bounds : optional
        As in `differential_evolution`. One pair serves all variables.
    callback : callable, optional
        In one of ``minimize``'s forms, ``callback(intermediate_result)`` or ``callback(xk)``. It
        stops the run by raising StopIteration; what it returns is ignored.
    jac : callable or bool, optional
        The gradient, as in `differential_evolution`.
    hess, hessp
        Ignored.
    **options
        ``constraints``, ``tol`` and the entries of ``options``: any arguments of
        `differential_evolution`. Others draw an OptimizeWarning, as in SciPy's own methods.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `differential_evolution`.
    """
    if getattr(x0, "dtype", None) == np.dtype("O") and x0.size == 1:
        x0 = x0.item()  # minimize wraps a dict in an array
    if not (isinstance(x0, Mapping) or isinstance(bounds, Permutation | Range)):
        x0 = np.atleast_1d(float_array("x0", x0))
        if bounds is not None and not isinstance(bounds, Bounds | Mapping):
            bounds = list(bounds)
            bounds = bounds * len(x0) if len(bounds) == 1 else bounds
        declared = Declared(bounds, x0=x0)
        if len(declared.bounds) == len(x0):
            x0 = np.where(declared.periodic, x0, np.clip(x0, *declared.bounds.T))
    known = inspect.signature(differential_evolution).parameters
    if unknown := [name for name in options if name not in known and options[name] is not None]:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    options = {name: value for name, value in options.items() if name in known}
    callback = _as_in_minimize(callback) if callable(callback) else callback
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = fun.fun, True  # its cache is not safe in threads
    return differential_evolution(fun, bounds, args, x0=x0, callback=callback, jac=jac, **options)


def _as_in_minimize(callback: Callable[..., Any]) -> Callable[..., None]:
    whole = wants_result(callback)

    def report(intermediate_result: OptimizeResult) -> None:
        if whole:
            callback(intermediate_result=intermediate_result)
        else:
            callback(intermediate_result.x)

    return report
