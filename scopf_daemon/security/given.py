"""The power flow of set points that the optimiser did not choose: units are held to their reactive limits."""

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
        unlimited = prepared.balance(dispatch)
        return None if unlimited is None else OperatingPoint(prepared, unlimited)
    point = OperatingPoint(prepared, balanced)
    return point if balanced.is_q_limited or point.space is None else _following_the_errors(point)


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
