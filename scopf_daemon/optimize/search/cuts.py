"""The rows that stand for (contingency, limit) pairs in the programme.

A cut is a pair's weighted violation, linearised at one trial. Switching and saturation put kinks in a violation, so a
pair may have several cuts, which share one slack.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from scopf_daemon.grid.arrays import Flags, Floats, Indices, Table, lookup, rank_within
from scopf_daemon.optimize.request import SoftRows
from scopf_daemon.security.operating_point import Prepared

# In place of a limit's number: an outage with no solution, the sum of all breaches with no row of their own, and the
# worst violation that an outage's best corrective action leaves.
COLLAPSE, REMAINDER, CORRECTIVE = -1, -2, -3
BINDING = 1e-3  # a smaller multiplier is the barrier's, not the row's


def pair_keys(prepared: Prepared, contingency: Indices, limit: Indices) -> Indices:
    """One number for each pair; a branch's two ends share it."""
    twin = np.where(limit < 0, limit, prepared.limits.twin[limit])
    return contingency * (len(prepared.limits) - CORRECTIVE) + twin - CORRECTIVE


@dataclass(frozen=True, eq=False)
class CutTable(Table):
    contingency: Indices
    limit: Indices
    upper: Floats
    multiplier: Floats
    idle: Floats  # rounds since the pair last bound


@dataclass(frozen=True, eq=False)
class Cuts:
    table: CutTable
    matrix: csr_array  # by the variables of `Layout`

    @classmethod
    def none(cls, prepared: Prepared) -> "Cuts":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(CutTable(whole, whole, real, real, real), csr_array((0, prepared.layout.size)))

    def take(self, rows: Flags) -> "Cuts":
        return Cuts(self.table.take(rows), self.matrix[np.flatnonzero(rows)])

    def join(self, other: "Cuts") -> "Cuts":
        return Cuts(self.table.join(other.table), vstack([self.matrix, other.matrix], format="csr"))

    def updated(self, **columns: Any) -> "Cuts":
        return Cuts(replace(self.table, **columns), self.matrix)

    def retired(self) -> "Cuts":
        """Cuts that still name their pairs, but constrain nothing."""
        return Cuts(self.table, csr_array(self.matrix.shape)).updated(upper=np.ones(len(self.table)))

    def keys(self, prepared: Prepared) -> Indices:
        return pair_keys(prepared, self.table.contingency, self.table.limit)

    def values(self, variables: Floats) -> Floats:
        return np.asarray(self.matrix @ variables - self.table.upper)

    def force(self, prepared: Prepared, keys: Indices) -> Floats:
        """The multiplier of these pairs, over all their cuts."""
        return lookup(keys, self.keys(prepared), self.table.multiplier, 0.0)

    def leading(self, prepared: Prepared) -> Flags:
        """For each pair of a contingency and a real limit, the cut with the highest multiplier."""
        return np.asarray((rank_within(self.keys(prepared), self.table.multiplier) == 0) & (self.table.limit >= 0))

    def foresee(self, prepared: Prepared, variables: Floats, keys: Indices, default: float = 0.0) -> Floats:
        """The violation of these pairs, by their highest cuts."""
        own_keys, values = self.keys(prepared), self.values(variables)
        highest = rank_within(own_keys, values) == 0
        return lookup(keys, own_keys[highest], values[highest], default)

    def cured(self, prepared: Prepared, variables: Floats, keys: Indices) -> Indices:
        return keys[self.foresee(prepared, variables, keys, np.inf) < 1e-6]

    def as_rows(self, keys: Indices, penalty: Floats, clearance: float) -> SoftRows:
        return SoftRows(
            self.matrix, self.table.upper - clearance, keys, np.minimum(self.table.multiplier, penalty), penalty
        )
