"""Settings objects for the built-in strategies. Pass one as ``strategy=`` in any face."""

from ._registry import names
from .auto import Auto
from .baselines._classic import Classic
from .baselines._classic import Custom as Custom  # named by released pickles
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

__all__ = [
    "EDE",
    "EPSDE",
    "JADE",
    "JDE",
    "LSHADE",
    "MDE",
    "MPDLSDE",
    "NMSIDE",
    "Auto",
    "Classic",
    "CoDE",
    "DnDADE",
    "SaDE",
    "Screened",
    "names",
]
