"""The power flow of set points that the optimiser did not choose: units are held to their reactive limits."""

from copy import copy
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.risk.policy import BREACH_RATIO
from scopf_daemon.security.limits import ACTIVE, REACTIVE
from scopf_daemon.security.operating_point import OperatingPoint, Prepared


def given_point(prepared: Prepared, dispatch: Dispatch) -> OperatingPoint | None:
    """Return the balanced intact grid, or None where it has no solution.

    Where there is one only beyond the reactive limits, that one is returned, and its report says so.
    """
    dispatch = replace(dispatch, q_limited_voltage=None)
    switches = prepared.problem.rules.reactive_limits == "switch"
    if not switches or (balanced := prepared.balance(dispatch, within_q_limits=True)) is None:
        if (unlimited := prepared.balance(dispatch)) is None:
            return None
        if not switches or (balanced := _one_side_first(prepared, unlimited)) is None:
            return OperatingPoint(prepared, unlimited)
    point = OperatingPoint(prepared, balanced)
    return point if balanced.is_q_limited or point.space is None else _following_the_errors(point)


def stopped_at_limits(prepared: Prepared, dispatch: Dispatch) -> Dispatch:
    """Return the set points with each unit within its active limits, and the others making up for that."""
    units = prepared.network.generators
    clipped = replace(dispatch, p=np.where(units.is_converter, dispatch.p, dispatch.p.clip(units.p_min, units.p_max)))
    switches = prepared.problem.rules.reactive_limits == "switch"
    return prepared.balance(clipped, switches, saturate=True) or prepared.balance(clipped, saturate=True) or clipped


def _one_side_first(prepared: Prepared, unlimited: Dispatch) -> Dispatch | None:
    """Solve with only the upper reactive limits, or else only the lower ones, and from there with both.

    Close neighbours that pull against each other pass opposite limits, and have no solution if all let go at once.
    """
    prepared = prepared.under(unlimited.levers)
    units, one_sided = prepared.network.generators, copy(prepared)
    room = np.where(units.q_max > units.q_min, abs(unlimited.q).sum(), 0.0)
    for wider in (replace(units, q_min=units.q_min - room), replace(units, q_max=units.q_max + room)):
        one_sided.network = replace(prepared.network, generators=wider)
        if (first := one_sided.balance(unlimited, True)) and (balanced := prepared.balance(first, True)):
            return balanced
    return None


def _following_the_errors(point: OperatingPoint) -> OperatingPoint:
    """A bus that only errors take to its limit is an advisory breach, unless that hides a breach of the network."""
    limits, over = point.prepared.limits, _is_over_budget(point)
    if not (near := over[limits.group["qmax"]] | over[limits.group["qmin"]]).any():
        return point
    voltage = np.where(near, abs(point.voltage), np.nan)
    limited = OperatingPoint(point.prepared, replace(point.dispatch, q_limited_voltage=voltage))
    is_hidden = _is_over_budget(limited) & ~over & ~np.isin(limits.kind, (ACTIVE, REACTIVE))
    return limited if is_hidden.any() else point


def _is_over_budget(point: OperatingPoint) -> Flags:
    return np.asarray(point.intact.risk > BREACH_RATIO * point.prepared.limits.intact.budget)
