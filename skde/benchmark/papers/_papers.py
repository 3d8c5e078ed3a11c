"""Who runs in each paper's tables. Labels are those of ``published.csv``."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from skde.benchmark.running._solver import Solver
from skde.engine import Population, Run
from skde.strategies import EDE, MDE, MPDLSDE, NMSIDE, Classic, DnDADE

from . import _cases

_COMPARISON, _ABLATION, _SENSITIVITY = "comparison", "ablation", "sensitivity"


@dataclass(frozen=True)
class Algorithm:
    """An algorithm. A `main` one also runs shifted; `evaluations` replaces the paper's limit."""

    label: str
    solver: Solver
    tables: tuple[str, ...] = (_COMPARISON,)
    main: bool = False
    evaluations: int | None = None


@dataclass(frozen=True)
class Paper:
    """`tables` gives the paper's numbers for each of ours, and `aliases` its other labels."""

    title: str
    runs: int
    cases: Callable[[int], list[_cases.Case]]
    entries: tuple[Algorithm, ...]
    tables: Mapping[str, tuple[int, ...]]
    dimensions: tuple[int, ...] = (30,)
    aliases: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class RangedMDE(MDE):
    """The paper gives its fourth setting as two ranges only. Here each generation draws anew."""

    def select(self, run: Run, trials: Population) -> None:
        chance, threshold = run.rng.uniform((0.2, 1.0), (0.5, 2.5))
        MDE.select(replace(self, guide_chance=chance, threshold=threshold), run, trials)


def _classic_de(members: int) -> Solver:
    return Solver(Classic("rand1bin", 0.5, 0.9), population_size=members, updating="deferred")


def _hundred(strategy: Any) -> Solver:
    return Solver(strategy, population_size=100)


def _mde_setting(chance: float, threshold: float) -> Algorithm:
    strategy = MDE(persistent=True, guide_chance=chance, threshold=threshold)
    return Algorithm(f"MDE[k={chance};dc={threshold}]", Solver(strategy), (_SENSITIVITY,))


_OPERATORS = {
    "rand/1": "rand1",
    "best/1": "best1",
    "current-to-rand/1": "currenttorand1",
    "current-to-best/1": "currenttobest1",
}
_NMSIDE = (
    Algorithm("NMSIDE", Solver(NMSIDE()), (_COMPARISON, _ABLATION), main=True),
    Algorithm("DE", _classic_de(100), main=True),
    *(
        Algorithm(f"NMSIDE[{label}]", Solver(NMSIDE(scheme=scheme)), (_ABLATION,))
        for label, scheme in _OPERATORS.items()
    ),
)
_MDE = (
    Algorithm("MDE", Solver(MDE(persistent=True)), (_COMPARISON, _SENSITIVITY), main=True),
    Algorithm("MDE[transient]", Solver(MDE()), main=True),
    Algorithm("jDE", Solver("jde"), main=True),
    *(Algorithm(label, Solver(label)) for label in ("SaDE", "JADE", "CoDE", "EPSDE")),
    _mde_setting(0.3, 1.5),
    _mde_setting(0.5, 2.5),
    Algorithm("MDE[k=0.2..0.5;dc=1.0..2.5]", Solver(RangedMDE(persistent=True)), (_SENSITIVITY,)),
)
_DN_DADE = (
    Algorithm("dn-DADE", _hundred(DnDADE()), (_COMPARISON, _ABLATION)),
    *(Algorithm(label, _hundred(label)) for label in ("JADE", "jDE", "SaDE")),
    Algorithm("dn-DE", _hundred(DnDADE(adaptive=False)), (_ABLATION,)),
    Algorithm("DADE", _hundred(DnDADE(scheme="rand1")), (_ABLATION,)),
    Algorithm("dnc-DADE", _hundred(DnDADE(elite=0.25)), (_ABLATION,)),
    Algorithm("dn-DADE[no floor]", _hundred(DnDADE(min_spread=0)), (_ABLATION,)),
)
_MPDLSDE = (
    Algorithm("MPDLSDE", Solver(MPDLSDE(local_batch=1), vectorized=False), main=True),
    Algorithm("MPDLSDE[batched]", Solver(MPDLSDE())),
    Algorithm("DE", _classic_de(66), main=True),
    # The local search makes MPDLSDE's 500 generations cost up to this many evaluations.
    Algorithm("DE[equal cost]", _classic_de(66), evaluations=133_000),
)
_EDE = (
    Algorithm("EDE", Solver(EDE(updating="immediate"), vectorized=False), main=True),
    Algorithm("EDE[batched]", Solver(EDE()), main=True),
    Algorithm("DE", _classic_de(100), main=True),
    *(Algorithm(label, Solver(label)) for label in ("JADE", "SaDE")),
)

PAPERS = {
    "nmside": Paper("NMSIDE", 30, _cases.nmside, _NMSIDE, {_COMPARISON: (2,), _ABLATION: (3,)}),
    "mde": Paper(
        "MDE",
        25,
        _cases.mde,
        _MDE,
        {_COMPARISON: (4, 5), _SENSITIVITY: (9,)},
        aliases={"MDE[k=0.4;dc=2.0]": "MDE"},
    ),
    "dn_dade": Paper(
        "dn-DADE", 50, _cases.dn_dade, _DN_DADE, {_COMPARISON: (1, 2), _ABLATION: (5,)}, (30, 100)
    ),
    "mpdlsde": Paper("MPDLSDE", 20, _cases.mpdlsde, _MPDLSDE, {_COMPARISON: (2,)}),
    "ede": Paper("EDE", 30, _cases.ede, _EDE, {_COMPARISON: (2,)}, (30, 100)),
}
