"""Which flows and voltages count as near their limits, for the N-1 table."""

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.security.limits import FLOW, VOLTAGE, Limits, Terms
from scopf_daemon.security.operating_point import OperatingPoint

_WIDEST_HALF_BAND = 0.1  # p.u.; some files have no band to speak of
_MOST_REPEATS = 5000  # rows of flows that are near their ratings whatever the outage
_LEAST_RISE, _LEAST_VOLTAGE_CHANGE = 0.01, 0.002  # of the rating, and p.u.


def near_distance(limits: Limits, terms: Terms, loading: float) -> Floats:
    """Return, by limit, how far inside it the table begins, in per unit. It is NaN for the kinds that have none.

    A voltage's loading counts from the middle of its band.
    """
    half_band = (terms.bound[limits.group["vmax"]] + terms.bound[limits.group["vmin"]]) / 2
    span = np.where(limits.kind == FLOW, terms.bound, np.nan)
    span[limits.kind == VOLTAGE] = np.tile(np.minimum(half_band, _WIDEST_HALF_BAND), 2)
    return np.asarray((1 - loading) * np.where(np.isfinite(terms.bound), span, np.nan))


def near_distance_after_outage(point: OperatingPoint, loading: float) -> Floats:
    """As `near_distance`. What is that near in the intact grid already is listed only where an outage adds to it.

    Flows are exempt from that while the table stays short.
    """
    limits = point.prepared.limits
    distance, bound = near_distance(limits, limits.outage, loading), limits.outage.bound
    room = bound - limits.sign * point.intact_values
    is_repeated = room < distance
    if len(np.unique(limits.twin[is_repeated & (limits.kind == FLOW)])) * len(point.prepared.outages) <= _MOST_REPEATS:
        is_repeated &= limits.kind != FLOW
    change = np.where(limits.kind == FLOW, _LEAST_RISE * bound, _LEAST_VOLTAGE_CHANGE)
    distance[is_repeated] = room[is_repeated] - change[is_repeated]
    return distance
