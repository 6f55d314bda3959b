"""Limits and their quantities in the units that operators use: MW, MVA, MVAr, A and kV."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.security.limits import FLOW, REACTIVE, VOLTAGE
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.result import BranchResult

_FLOW_UNITS = {"apparent": "MVA", "active": "MW", "current": "A"}


@dataclass(frozen=True, eq=False)
class Measures:
    """By limit."""

    per_pu: Floats
    unit: list[str]
    element_type: list[str | None]

    @classmethod
    def of(cls, prepared: Prepared) -> "Measures":
        network, limits = prepared.network, prepared.limits
        branches, kv, flows = network.branches, network.buses.base_kv, limits.kind == FLOW
        per_pu, unit = np.full(len(limits), network.base_mva), np.where(limits.kind == REACTIVE, "MVAr", "MW")
        unit[flows] = _FLOW_UNITS[prepared.problem.rules.flow_limit]
        if prepared.problem.rules.flow_limit == "current":  # With no base voltage, a current is a power at 1 p.u.
            at_end = kv[branches.near_bus]
            per_pu[flows] /= np.where(at_end > 0, np.sqrt(3) * at_end / 1000, 1.0)
            unit[flows] = np.where(at_end > 0, "A", "MVA")
        per_pu[limits.kind == VOLTAGE] = np.tile(np.where(kv > 0, kv, 1.0), 2)
        unit[limits.kind == VOLTAGE] = np.tile(np.where(kv > 0, "kV", "p.u."), 2)
        transforms = (branches.tap != 1) | ~np.isclose(kv[branches.from_bus], kv[branches.to_bus], rtol=0.1)
        element = np.full(len(limits), None, object)
        element[flows] = np.tile(np.where(transforms, "transformer", "line"), 2)
        element[limits.group["vmax"].start : limits.group["qmin"].stop] = "bus"
        element[limits.group["pmax"].start : limits.group["pmin"].stop] = "unit"
        return cls(per_pu, unit.tolist(), [one and str(one) for one in element])


def bounds_in(prepared: Prepared, contingency: Indices, limit: Indices) -> Floats:
    """Return each pair's upper or lower limit in per unit. A reactive one counts only the units that stay."""
    limits, network = prepared.limits, prepared.network
    bound = limits.sign[limit] * np.where(contingency == INTACT_STATE, *(one.bound[limit] for one in limits.terms))
    is_reactive = (limits.kind[limit] == REACTIVE) & (contingency != INTACT_STATE)
    for state in np.unique(contingency[is_reactive]).tolist():
        at, lost = np.flatnonzero(is_reactive & (contingency == state)), prepared.lost_units(state)
        gone = np.r_[tuple(network.sum_by_bus(q * lost) for q in (network.generators.q_max, network.generators.q_min))]
        bound[at] -= gone[limit[at] - limits.group["qmax"].start]
    return np.asarray(bound)


def describe_branches(point: OperatingPoint) -> tuple[BranchResult, ...]:
    """Return the flows of the intact grid at the forecast."""
    network, flows = point.prepared.network, point.prepared.limits.group["flow"]
    branches, (start, end) = network.branches, point.end_power.reshape(2, -1) * network.base_mva
    loading = 100 * point.intact_values[flows].reshape(2, -1).max(axis=0) / branches.rating
    rated = [size if rating < np.inf else None for size, rating in zip(loading.tolist(), branches.rating, strict=True)]
    powers = (column.tolist() for column in (start.real, start.imag, end.real, end.imag))
    return tuple(map(BranchResult, branches.ids, branches.names, *powers, rated))
