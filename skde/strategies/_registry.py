"""Every built-in strategy by name."""

import difflib
from typing import Any

from skde.engine import Strategy

from .auto import Auto
from .baselines._classic import SCHEMES, Classic, Custom
from .baselines._code import CoDE
from .baselines._epsde import EPSDE
from .baselines._jade import JADE
from .baselines._jde import JDE
from .baselines._lshade import LSHADE
from .baselines._sade import SaDE
from .papers._dn_dade import DnDADE
from .papers._ede import EDE
from .papers._mde import MDE
from .papers._mpdlsde import MPDLSDE
from .papers._nmside import NMSIDE
from .screened import Screened

_STRATEGIES: list[Strategy] = [
    Auto(),
    NMSIDE(),
    MDE(),
    DnDADE(),
    MPDLSDE(),
    EDE(),
    JDE(),
    JADE(),
    SaDE(),
    CoDE(),
    EPSDE(),
    LSHADE(),
    *(Classic(scheme) for scheme in SCHEMES),
    Screened(),
]
REGISTRY = {strategy.name: strategy for strategy in _STRATEGIES}


def names() -> list[str]:
    """List the built-in strategies.

    Returns
    -------
    list of str
        The names that ``strategy=`` takes.
    """
    return list(REGISTRY)


def resolve(strategy: Any) -> Strategy:
    """Return the settings that a name, a settings object or class, or a function stands for."""
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        return strategy()
    if isinstance(strategy, Strategy):
        return strategy
    if callable(strategy):
        return Custom(strategy)
    if not isinstance(strategy, str):
        raise ValueError(f"strategy must be a name, a Strategy or a callable, got {strategy!r}")
    wanted = _spelling(strategy)
    for name, settings in REGISTRY.items():
        if _spelling(name) == wanted:
            return settings
    near = difflib.get_close_matches(wanted, REGISTRY)
    hint = f"did you mean {' or '.join(near)}?" if near else f"choose from {', '.join(REGISTRY)}"
    raise ValueError(f"unknown strategy {strategy!r}; {hint}")


def _spelling(name: str) -> str:
    return name.strip().lower().replace("-", "").replace("_", "")
