"""The rows that stand for (contingency, limit) pairs in the programme.

A cut is a pair's weighted violation, linearised at one candidate. Switching and saturation put kinks in a violation,
so a pair may have several cuts, which share one slack.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array, vstack

from scopf_daemon.grid.arrays import Flags, Floats, Indices, Table, lookup, rank_within
from scopf_daemon.optimize.request import SoftRows
from scopf_daemon.optimize.squares import Squares
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.pairs import INTACT_STATE

# In place of a limit's number: an outage with no solution at the forecast, and the worst violation that an outage's
# best corrective action leaves.
DIVERGENCE, CORRECTIVE = -1, -2


def pair_keys(prepared: Prepared, contingency: Indices, limit: Indices) -> Indices:
    """One number for each pair; a branch's two ends share it."""
    twin = np.where(limit < 0, limit, prepared.limits.twin[limit])
    return (contingency - INTACT_STATE) * (len(prepared.limits) - CORRECTIVE) + twin - CORRECTIVE


def contingencies_of(prepared: Prepared, keys: Indices) -> Indices:
    return keys // (len(prepared.limits) - CORRECTIVE) + INTACT_STATE


@dataclass(frozen=True, eq=False)
class CutTable(Table):
    contingency: Indices
    limit: Indices
    upper: Floats
    spread: Floats  # of the violation, by the errors; for a divergence, the clearance that is left
    multiplier: Floats
    idle: Floats  # rounds since it last bound


@dataclass(frozen=True, eq=False)
class Cuts:
    table: CutTable
    matrix: csr_array  # by the variables of `Layout`

    @classmethod
    def none(cls, variables: int) -> "Cuts":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(CutTable(whole, whole, real, real, real, real), csr_array((0, variables)))

    def take(self, rows: Flags) -> "Cuts":
        return Cuts(self.table.take(rows), self.matrix[np.flatnonzero(rows)])

    def join(self, other: "Cuts") -> "Cuts":
        return Cuts(self.table.join(other.table), vstack([self.matrix, other.matrix], format="csr"))

    def updated(self, **columns: Any) -> "Cuts":
        return Cuts(replace(self.table, **columns), self.matrix)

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

    def without_headroom(self, prepared: Prepared) -> "Cuts":
        """These cuts as they tell a breach. No high penalty is paid for headroom alone."""
        limits, limit = prepared.limits, self.table.limit
        if not limits.outage.headroom.any():
            return self
        headroom = (violation_weights(limits, limits.outage) * limits.outage.headroom)[limit] * (limit >= 0)
        return self.updated(upper=self.table.upper + headroom)

    def cured(self, prepared: Prepared, variables: Floats, keys: Indices) -> Indices:
        return keys[self.without_headroom(prepared).foresee(prepared, variables, keys, np.inf) < 1e-6]

    def as_rows(
        self, prepared: Prepared, penalty: Floats, centre: Floats | None, clearance: Floats | float
    ) -> SoftRows:
        upper, multiplier = self.table.upper - clearance, np.minimum(self.table.multiplier, penalty)
        curvature = None if centre is None else _flow_curvature(prepared, self.table.limit, centre)
        return SoftRows(self.matrix, upper, self.keys(prepared), multiplier, penalty, curvature)


def _flow_curvature(prepared: Prepared, limit: Indices, centre: Floats) -> Squares | None:
    """A flow near its rating r is mostly active, and a change q in its reactive part adds q^2 / 2r to it.

    A straight cut takes that for free, and lets the voltage set points at the branch's ends swing.
    """
    limits, branches, n = prepared.limits, prepared.network.branches, len(prepared.network.buses)
    row = np.flatnonzero((limit >= 0) & (limit < limits.group["flow"].stop))
    if prepared.problem.rules.flow_limit == "active" or not len(row):
        return None
    end = limit[row]
    columns = n + np.column_stack([branches.near_bus[end], branches.far_bus[end]])
    size = abs(branches.end_admittances[1][end].imag)
    size *= np.sqrt(violation_weights(limits, limits.outage)[end] / limits.outage.bound[end])
    columns = np.sort(columns, axis=1)
    return Squares(row, columns, np.outer(size, [1.0, -1.0]), centre[columns])
