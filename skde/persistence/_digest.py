"""A hash of plain data that is the same on every machine.

Equal numbers have one digest whatever their type, mappings and sets are put in a fixed order, and a
table counts by its columns. Stored files hold these digests, so they may never change.
"""

import dataclasses
import hashlib
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Set
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

PREFIX = "sha256:"
_CHUNK = 1 << 20  # numbers converted at a time, so that a memory map is never copied whole


def summary(value: Any) -> Any:
    """Return a number, a short text or a short tuple as it is, and anything else as a digest."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, tuple) and len(value) <= 4:
        return [summary(item) for item in value]
    readable = value is None or (isinstance(value, int | float) and value == value)
    return value if readable or (isinstance(value, str) and len(value) < 40) else digest(value)


def without_addresses(text: str) -> str:
    """Make a ``repr`` the same in every process, so that it can identify what is stored."""
    return re.sub(" at 0x[0-9a-fA-F]+", "", text)


def digest(value: Any) -> str:
    """Hash the plain data in `value`, the same on every machine. Other objects all count alike."""
    hasher = hashlib.sha256()
    for piece in _pieces(value, ()):
        hasher.update(piece)
    return PREFIX + hasher.hexdigest()[:32]


def _pieces(value: Any, parents: tuple[int, ...]) -> Iterator[bytes]:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if value is None or isinstance(value, str | bytes):
        text = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
        yield b"text%d:%b" % (len(text), text)
    elif (array := _as_numbers(value)) is not None:
        yield from _number_pieces(array)
    elif id(value) not in parents and (parts := _parts(value)) is not None:
        yield b"("
        for part in parts:
            yield from _pieces(part, (*parents, id(value)))
        yield b")"
    else:
        yield b"?"


def _as_numbers(value: Any) -> np.ndarray | None:
    if isinstance(value, list | tuple):
        if not all(isinstance(item, numbers.Number) for item in value):
            return None
    elif not isinstance(value, numbers.Number | np.generic | np.ndarray):
        return None
    array = np.asarray(value)
    return array if array.dtype.kind in "biufcmM" else None


def _number_pieces(array: np.ndarray) -> Iterator[bytes]:
    yield f"numbers{array.shape}".encode()
    kind = {"c": "<c16", "m": "<i8", "M": "<i8"}.get(array.dtype.kind, "<f8")
    flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
    for start in range(0, array.size, _CHUNK):
        block = flat[start : start + _CHUNK].astype(kind)
        if kind == "<f8":
            block[np.isnan(block)] = np.nan  # its sign bit depends on the processor
        yield block.tobytes()


def _parts(value: Any) -> Any:
    """Return what a container holds, in a fixed order; None if `value` is not known as one."""
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, numbers.Number):  # a fraction, a decimal or a huge integer
        return [str(value)]
    if isinstance(value, np.ndarray | np.generic):
        return [value.shape, value.ravel().tolist()]
    if isinstance(value, SimpleNamespace):
        value = vars(value)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {f.name: getattr(value, f.name, None) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        known = [item for item in value.items() if digest(item[0]) != OPAQUE]
        return sorted(known, key=lambda item: digest(item[0]))
    if isinstance(value, Set):
        return sorted(map(digest, value))
    return _table_parts(value)


def _table_parts(value: Any) -> Any:
    if sparse.issparse(value):
        matrix = sparse.csr_array(value, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return [matrix.shape, matrix.indptr, matrix.indices, matrix.data]
    if not hasattr(type(value), "to_numpy"):
        return None
    if hasattr(value, "columns"):  # a data frame, whose columns differ in type
        columns = dict.fromkeys(value.columns)
        return [[name, value[name].to_numpy()] for name in columns]
    return [value.to_numpy()]


OPAQUE = digest(object())  # the digest of everything that is not plain data
