"""Why a power flow has no solution, where the cause is plain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from scopf_daemon.grid.arrays import Indices
from scopf_daemon.grid.errors import some_of
from scopf_daemon.grid.network import Network
from scopf_daemon.security.result import ContingencyResult, Result

# The command that only checks inputs uses this module too, and must not load the kernels.
if TYPE_CHECKING:
    from scopf_daemon.security.operating_point import OperatingPoint

_PAST_LIMIT = 1e-4  # p.u.
_NAMED = 3


def why_nothing_regulates(network: Network) -> str | None:
    """Return None where some bus of this synchronous area is regulated."""
    if network.regulated.any():
        return None
    units = network.generators
    if not (meant_to := units.take(network.buses.holds_voltage[units.bus] & (units.v_set > 0))).ids:
        return "nothing holds the voltage: no unit in service regulates it"
    named = some_of(meant_to.ids, _NAMED)
    return f"nothing holds the voltage: the reactive range of every regulating unit is 0 ({named})"


def element_names(result: Result) -> dict[str, str]:
    """Return the names of a result's buses and units by their ids."""
    return {bus.id: bus.name for bus in result.buses} | {unit.id: unit.name for unit in result.generators}


def divergence_in_words(case: ContingencyResult, names: Mapping[str, str]) -> str:
    """Return all that is known of why an outage has no solution. `names` are those of the buses and units."""
    parts = [case.cause] if case.cause else []
    if case.solves_up_to_percent is not None:
        reached = case.solves_up_to_percent
        parts.append(f"it solves up to {reached:.0f}% of the outage" if reached else "it fails on the least part of it")
    if case.weakest_buses:
        first, *others = (names.get(bus, bus) for bus in case.weakest_buses)
        parts.append(f"the weakest buses are {', '.join([f'{first} ({case.weakest_vm_pu:.2f} p.u.)', *others])}")
    if units := case.units_out_of_reactive_power:
        parts.append(f"out of reactive power: {some_of([names.get(unit, unit) for unit in units], _NAMED)}")
    return "; ".join(parts) or "the power flow does not converge"


def why_diverged(point: OperatingPoint, diverged: Indices, already: str | None) -> dict[int, str]:
    """Return the cause by contingency, for those that have a plain one. `already` is that of the intact grid."""
    prepared, causes = point.prepared, {}
    units, shares = prepared.network.generators, prepared.problem.participation
    regulates = prepared.network.regulating_units
    headroom = (units.p_max - point.dispatch.p).clip(0) * (shares > 0)
    is_reactive = point.solvable_without_reactive_limits(diverged)
    for at, solves_without_limits in zip(diverged.tolist(), is_reactive, strict=True):
        stays = ~prepared.lost_units(at)
        lost = point.dispatch.p[~stays].sum() - prepared.lost_demand(at)
        if not regulates[stays].any():
            causes[at] = "no unit is left to hold the voltage"
        elif not shares[stays].any():
            causes[at] = "no unit is left to balance the grid"
        elif already:
            causes[at] = already
        elif lost > headroom[stays].sum() + _PAST_LIMIT:
            causes[at] = "the other units cannot cover the generation that is lost"
        elif solves_without_limits:
            causes[at] = "the units run out of reactive power: there is a solution only beyond their limits"
    return causes


def why_beyond_reactive_limits(point: OperatingPoint) -> str | None:
    """Return None unless the intact grid has a solution only beyond the reactive limits. Then no outage has one."""
    network = point.prepared.network
    if point.prepared.problem.rules.reactive_limits != "switch":
        return None
    units = network.generators
    output, least, most = (network.sum_by_bus(q) for q in (point.dispatch.q, units.q_min, units.q_max))
    excess = np.maximum(output - most, least - output) * network.regulated
    if excess.max() <= _PAST_LIMIT or point.solves_without_outage():
        return None
    worst = [bus for bus in np.argsort(-excess).tolist() if excess[bus] > _PAST_LIMIT]
    if (reference := network.reference_bus) in worst and network.buses.is_reference[reference]:
        mvar = excess[reference] * network.base_mva
        who = f"the reference unit at {network.buses.ids[reference]} is past its reactive limit by {mvar:.3g} MVAr"
    else:
        buses = some_of([network.buses.ids[bus] for bus in worst], _NAMED)
        who = f"the units at {buses} are past their reactive limits"
    return f"{who} in the intact grid already, which has no solution within the reactive limits"
