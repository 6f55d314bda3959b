"""Warm starts as a NumPy archive of plain arrays, named by their fields: `0.cuts.table.upper`. Nothing is pickled."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, get_origin, get_type_hints

import numpy as np
from scipy.sparse import csr_array

from scopf_daemon.grid.errors import InputError
from scopf_daemon.optimize.search.cuts import Cuts
from scopf_daemon.optimize.warm_start import WarmStart

FORMAT_VERSION = 2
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
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            arrays = _from_first_format(stored) if stored["format_version"] == 1 else stored
            if arrays["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {arrays['format_version']}")
            return [
                _rebuilt(str(at), WarmStart, arrays) if present else None
                for at, present in enumerate(arrays["present"])
            ]
    except Exception as error:  # damage shows as almost any error, from zipfile, zlib or NumPy
        raise InputError(f"the warm start cannot be read: {type(error).__name__}: {str(error)[:80]}") from None


def _from_first_format(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Its cuts are of the linearised risk, so they only name the working set. Its limits lack collapse, the last."""
    arrays = dict(stored) | {"format_version": FORMAT_VERSION}
    for at in np.flatnonzero(stored["present"]):
        margin, size = np.append(stored[f"{at}.margin"], 0.0), len(stored[f"{at}.iterate.variables"])
        working = np.unique(stored[f"{at}.cuts.table.contingency"])
        added = {"margin": margin, "on_limit": 0 * margin, "working_set": working, "damping": np.ones(size)}
        arrays |= {f"{at}.{name}": value for name, value in (added | {"sweep_seconds": 0.0}).items()}
        arrays.update(_flattened(f"{at}.cuts", Cuts.none(size)))
        arrays.setdefault(f"{at}.grid.lever_ids", np.zeros(0, str))
    return arrays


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
