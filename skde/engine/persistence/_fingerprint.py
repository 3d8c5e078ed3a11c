"""Moved to `skde.persistence`."""

from importlib import import_module
from typing import Any


def without_addresses(text: str) -> str:
    return import_module("skde.persistence._digest").without_addresses(text)


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    home = {"digest": "_digest", "summary": "_digest", "differences": "_identity"}
    return getattr(import_module(f"skde.persistence.{home.get(name, '_strategies')}"), name)
