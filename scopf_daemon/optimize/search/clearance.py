"""What the programme keeps in hand beyond each margin, so that the next assessment finds no small breach.

Margins move with the dispatch, and a round knows them only as they were. Most limits that bind cost next to nothing,
so a clearance as wide as that movement is nearly free. Each is capped by what it would cost at its multiplier.
"""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.optimize.search.parameters import SearchParameters


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the last round says of the next one."""

    spread: Floats  # by limit of the intact grid: its standard deviation
    multiplier: Floats  # by limit
    drift: float  # standard deviations that margins were off by
    tolerance: float  # prices


def clearances(
    parameters: SearchParameters, spread: Floats, multiplier: Floats, drift: float, tolerance: float, settling: int
) -> Floats:
    """In the unit of `spread`, the limits' standard deviations. `drift` is in those, and `tolerance` in prices."""
    wanted = min(parameters.drift_clearance * drift, parameters.widest_clearance) * spread
    # Those that are cheap have all they want, and the others share equally what is left to spend.
    costs = np.sort(wanted * np.maximum(multiplier, 0.0))
    left = (parameters.clearance_spending * tolerance - np.r_[0.0, np.cumsum(costs)[:-1]]) / np.arange(
        len(costs), 0, -1
    )
    most = left[costs > left][0] if (costs > left).any() else np.inf
    affordable = np.divide(most, multiplier, out=np.full(len(spread), np.inf), where=multiplier > 0)
    least = parameters.settling_clearance * 2.0 ** (settling - 1) * (settling > 0)
    return np.asarray(np.maximum(np.minimum(wanted, affordable), least * spread))
