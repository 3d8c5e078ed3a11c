"""Module paths that released pickles name, and the public modules that now have their classes."""

import sys

_SETTINGS = "_auto _auto._strategy _classic _code _dn_dade _ede _epsde _jade _jde _lshade _mde"
_MOVED = {
    "skde": ["tuning._sampler", "tuning._search_cv"],
    "skde.strategies": [*_SETTINGS.split(), "_mpdlsde", "_nmside", "_sade"],
}


def forward_old_paths() -> None:
    for package, modules in _MOVED.items():
        for module in modules:
            sys.modules[f"{package}.{module}"] = sys.modules[package]
