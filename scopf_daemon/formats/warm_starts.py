"""Warm starts as a NumPy archive of plain arrays, named by their fields: `0.cuts.table.upper`. Nothing is pickled."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, get_origin, get_type_hints

import numpy as np
from scipy.sparse import csr_array

from scopf_daemon.grid.errors import InputError
from scopf_daemon.optimize.warm_start import WarmStart

FORMAT_VERSION = 2
_PASSED_OVER = 1  # it has no working set, and its cuts are of the linearised risk, so its steps start cold
_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def format_warm_starts(starts: Sequence[WarmStart | None]) -> bytes:
    arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, "present": [start is not None for start in starts]}
    for at, start in enumerate(starts):
        arrays.update(_flattened(str(at), start) if start else ())
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    return archive.getvalue()


def parse_warm_starts(content: bytes) -> list[WarmStart | None]:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            if arrays["format_version"] == _PASSED_OVER:
                return [None] * len(arrays["present"])
            if arrays["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {arrays['format_version']}")
            return [
                _rebuilt(str(at), WarmStart, arrays) if present else None
                for at, present in enumerate(arrays["present"])
            ]
    except Exception as error:  # damage shows as almost any error, from zipfile, zlib or NumPy
        raise InputError(f"the warm start cannot be read: {type(error).__name__}: {str(error)[:80]}") from None


def is_passed_over(content: bytes) -> bool:
    """Whether these are warm starts of a format that this version starts cold from."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return bool(arrays["format_version"] == _PASSED_OVER)
    except Exception:  # damage is reported where they are read
        return False


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if is_dataclass(value):
        for field in fields(value):
            yield from _flattened(f"{name}.{field.name}", getattr(value, field.name))
    elif isinstance(value, csr_array):
        yield from ((f"{name}.{part}", getattr(value, part)) for part in _SPARSE_PARTS)
    else:
        yield name, np.array(value, dtype=str) if isinstance(value, tuple) else value


def _rebuilt(name: str, kind: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(**{key: _rebuilt(f"{name}.{key}", hint, arrays) for key, hint in get_type_hints(kind).items()})
    if kind is csr_array:
        *parts, shape = (arrays[f"{name}.{part}"] for part in _SPARSE_PARTS)
        matrix = csr_array(tuple(parts), tuple(shape))
        matrix.check_format()
        return matrix
    if get_origin(kind) is tuple:
        return tuple(arrays[name].tolist())
    return kind(arrays[name]) if kind in (float, bool) else arrays[name]
