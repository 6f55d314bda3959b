"""Array types, and helpers for tables that are stored as parallel arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

TableT = TypeVar("TableT", bound="Table")


class Table:
    """Base of frozen dataclasses in which every field is an array or a tuple with one entry per row."""

    def _columns(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(next(iter(self._columns().values())))

    def take(self: TableT, rows: Indices | Flags) -> TableT:
        """The chosen rows, by index or by mask."""
        chosen = np.flatnonzero(rows) if rows.dtype == bool else rows
        columns = {
            name: tuple(column[row] for row in chosen) if isinstance(column, tuple) else column[chosen]
            for name, column in self._columns().items()
        }
        return replace(self, **columns)  # type: ignore[type-var]

    def join(self: TableT, *others: TableT) -> TableT:
        """These rows, then those of the others."""
        columns = {}
        for name, column in self._columns().items():
            more = [getattr(other, name) for other in others]
            columns[name] = sum(more, column) if isinstance(column, tuple) else np.concatenate([column, *more])
        return replace(self, **columns)  # type: ignore[type-var]


def positions(wanted: Sequence[Hashable], among: Sequence[Hashable]) -> Indices:
    """Where each wanted key stands among the others; -1 where it is absent."""
    index = {key: position for position, key in enumerate(among)}
    return np.array([index.get(key, -1) for key in wanted], dtype=np.int64)


def components(size: int, edges: ArrayLike) -> Indices:
    """Number the sets of nodes that these pairs join."""
    ends = np.asarray(edges, np.int64).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)


def rank_within(groups: Indices, score: Floats) -> Indices:
    """Each entry's place in its group, 0 for the highest score. Ties keep their order."""
    order = np.lexsort((-score, groups))
    ordered = groups[order]
    rank = np.empty(len(groups), dtype=np.int64)
    rank[order] = np.arange(len(groups)) - np.searchsorted(ordered, ordered)
    return rank


def lookup(keys: Indices, among: Indices, values: Floats, default: float) -> Floats:
    """For each key, the sum of the values that stand under it, or the default if none does."""
    distinct, place = np.unique(among, return_inverse=True)
    at = np.searchsorted(distinct, keys)
    found = np.append(distinct, -1)[at] == keys
    return np.where(found, np.append(np.bincount(place, values, len(distinct)), 0.0)[at], default)


def scatter(values: Floats, at: Indices, size: int) -> Floats:
    full = np.zeros(size)
    full[at] = values
    return full
