"""What the programme keeps in hand beyond each margin, so that the next assessment finds no small breach.

Margins move with the dispatch, and a round knows them only as they were. Most limits that bind cost next to nothing,
so a clearance as wide as that movement is nearly free. Each is capped by what it would cost at its multiplier.
"""

import numpy as np

from scopf_daemon.grid.arrays import Floats, lookup
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.cuts import Cuts
from scopf_daemon.optimize.search.parameters import SearchParameters
from scopf_daemon.security.operating_point import Prepared


class Clearance:
    """None is kept until a warm start or a round has said how far margins drift."""

    def __init__(self, prepared: Prepared, parameters: SearchParameters) -> None:
        self._prepared, self._parameters = prepared, parameters
        # By limit of the intact grid. Drifts are in standard deviations.
        self._spread, self._multiplier, self._drift = np.zeros((3, len(prepared.limits)))
        self._drift_of_cuts = self._tolerance = 0.0

    def resume(self, margin: Floats, multiplier: Floats, tolerance: float) -> None:
        self._spread, self._multiplier, self._tolerance = (
            margin / self._parameters.margin_deviations,
            multiplier,
            tolerance,
        )
        self._drift[:] = self._drift_of_cuts = self._parameters.opening_drift

    def measure(self, candidate: Candidate, cuts: Cuts, margin_error: Floats, tolerance: float) -> None:
        """The drift of each kind of limit is the most that the margin of one which binds was off by."""
        parameters, kind, on_limit = self._parameters, self._prepared.limits.kind, candidate.answer.on_limit
        self._spread = np.maximum(candidate.point.intact.std, candidate.margin / parameters.margin_deviations)
        binds, by_kind = (on_limit > parameters.binding) & (self._spread > parameters.noise), np.zeros(kind.max() + 1)
        np.maximum.at(by_kind, kind[binds], abs(margin_error[binds]) / self._spread[binds])
        # A limit that a clearance has just freed would bind again without it, so its multiplier is remembered.
        self._multiplier = np.maximum(on_limit, parameters.multiplier_memory * self._multiplier)
        at = (cuts.table.multiplier > parameters.binding) & (cuts.table.spread > parameters.noise)
        keys = cuts.keys(self._prepared)[at]
        error = lookup(keys, *candidate.violations, np.nan) - cuts.foresee(self._prepared, candidate.variables, keys)
        self._drift, self._drift_of_cuts = (
            by_kind[kind],
            float(np.nanmax(np.r_[0.0, abs(error) / cuts.table.spread[at]])),
        )
        self._tolerance = tolerance

    def widths(self, needed: Floats, cuts: Cuts, settling: int) -> tuple[Floats, Floats]:
        """For these margins of the intact grid, in per unit, and for the cuts, as violations."""
        parameters, spread = self._parameters, np.r_[self._spread * (needed > 0), cuts.table.spread]
        multiplier = np.r_[self._multiplier, cuts.force(self._prepared, cuts.keys(self._prepared))]
        drift = np.r_[self._drift, np.full(len(cuts.table), self._drift_of_cuts)]
        wanted = np.minimum(parameters.drift_clearance * drift, parameters.widest_clearance) * spread
        affordable = within_spending(wanted, multiplier, parameters.clearance_spending * self._tolerance)
        widths = np.maximum(affordable, parameters.settling_clearance * 2.0 ** (settling - 1) * (settling > 0) * spread)
        return widths[: len(needed)], widths[len(needed) :]


def within_spending(wanted: Floats, price: Floats, spending: float) -> Floats:
    """Those that are cheap have all that they want, and the others share equally what is left to spend."""
    costs = np.sort(wanted * np.maximum(price, 0.0))
    left = (spending - np.r_[0.0, np.cumsum(costs)[:-1]]) / np.arange(len(costs), 0, -1)
    most = left[costs > left][0] if (costs > left).any() else np.inf
    affordable: Floats = np.divide(most, price, out=np.full(len(price), np.inf), where=price > 0)
    return np.minimum(wanted, affordable)
