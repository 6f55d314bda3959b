"""Curtailing a unit shrinks its error, and with it the margins of the intact grid's voltages and outputs.

Margins that lagged a round behind would swing: curtail, find the margins small, stop curtailing, find them large.
"""

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.optimize.request import MovingMargins
from scopf_daemon.security.limits import ACTIVE, FLOW
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.tail_gradients import margin_slopes

_MOST_UNITS = 6
_SMALLEST_ERROR = 0.1  # of the largest
_STEP = 0.02  # of what is available
_NEAR = 2.5  # margins from its bound


def moving_margins(point: OperatingPoint) -> MovingMargins | None:
    """For the units with the largest errors, and the limits near enough to bind. None where there are none."""
    prepared, limits, errors = point.prepared, point.prepared.limits, point.prepared.problem.errors
    size = np.hypot(errors.own_std, np.linalg.norm(errors.loadings, axis=1))
    largest = np.argsort(-size * (errors.generator >= 0), kind="stable")[:_MOST_UNITS]
    largest = largest[(errors.generator[largest] >= 0) & (size[largest] > _SMALLEST_ERROR * size.max(initial=0))]
    if not len(largest):
        return None
    unit, at = errors.generator[largest], np.flatnonzero(np.isfinite(point.intact.excess) & (limits.kind != FLOW))
    at = at[at != limits.collapse]
    p, available = point.dispatch.p[unit], prepared.network.generators.p_max[unit]

    def margins(std: Floats) -> Floats:
        return np.maximum(limits.margin(limits.intact, at, std[at]), 0.0)

    margin = margins(point.intact.std)
    slope = np.column_stack([margins(std) - margin for std in point.intact_std_with_more(largest, _STEP)])
    slope /= _STEP * available
    if point.space is not None:  # the true margin of a voltage or a reactive output is far from linear in wind
        pairs = point.intact.take(at)
        margin = np.maximum(pairs.margin, 0.0)
        is_bent = (pairs.tail >= 0) & (limits.kind[at] != ACTIVE)
        slope[is_bent] = margin_slopes(point, pairs.take(is_bent))[:, unit]
    widest = margin + np.maximum(slope, 0) @ np.maximum(available - p, 0)
    moves = (abs(slope) @ available > 0.05 * widest) & (point.intact.excess[at] + _NEAR * widest > 0) & (margin > 0)
    return MovingMargins(at[moves], slope[moves], unit, p) if moves.any() else None
