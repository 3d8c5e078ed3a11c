"""Differential evolution for SciPy, scikit-learn and Optuna."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from skde.asktell._optimizer import Optimizer
from skde.engine.space import Choice, Permutation, Range
from skde.fitting import FitResult, ManyFits, curve_fit, fit, fit_many
from skde.fitting._profile import profile_intervals
from skde.persistence.migrations._pickles import forward_old_paths
from skde.solver._api import differential_evolution
from skde.solver._callables import dn_dade, ede, mde, minimize_method, mpdlsde, nmside
from skde.solver._front import pareto_front

if TYPE_CHECKING:
    from skde.tuning.optuna._sampler import DESampler
    from skde.tuning.sklearn._search_cv import DESearchCV
    from skde.tuning.sklearn.halving._search_cv import HalvingDESearchCV

__version__ = "0.2.0"
__all__ = [
    "Choice",
    "DESampler",
    "DESearchCV",
    "FitResult",
    "HalvingDESearchCV",
    "ManyFits",
    "Optimizer",
    "Permutation",
    "Range",
    "curve_fit",
    "differential_evolution",
    "dn_dade",
    "ede",
    "fit",
    "fit_many",
    "mde",
    "minimize_method",
    "mpdlsde",
    "nmside",
    "pareto_front",
    "profile_intervals",
    "strategies",
]

# Loaded on first use, since each takes its host's time to import.
_LAZY = {
    "DESampler": "skde.tuning.optuna._sampler",
    "DESearchCV": "skde.tuning.sklearn._search_cv",
    "HalvingDESearchCV": "skde.tuning.sklearn.halving._search_cv",
}

forward_old_paths()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'skde' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
