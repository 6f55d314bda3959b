"""A programme's answer, assessed on the working set or on all contingencies, and how bad it is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, rank_within
from scopf_daemon.optimize.objective import Objective
from scopf_daemon.optimize.request import Answer
from scopf_daemon.optimize.search.cuts import CORRECTIVE, DIVERGENCE, pair_keys
from scopf_daemon.optimize.search.parameters import SearchParameters
from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS
from scopf_daemon.security.collapse import Collapses, trace_collapses
from scopf_daemon.security.corrective import Corrections, sweep_both_stages
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE, Pairs
from scopf_daemon.security.report import intact_breaches
from scopf_daemon.security.sweep import Sweep
from scopf_daemon.security.workers import DIVERGED


@dataclass(frozen=True, eq=False)
class Candidate:
    parameters: SearchParameters
    answer: Answer
    point: OperatingPoint
    sweep: Sweep
    is_confirmed: bool  # the sweep was of all contingencies
    lists_near: bool  # and listed every pair near its margin
    cost: float  # the objective
    margin: Floats  # that the intact grid's limits need here
    intact_breaches: Indices  # those that a margin can cure
    pairs: Pairs  # that cuts can stand for: those of the sweep, and the intact grid's collapse
    violation: Floats  # of those pairs: excess plus margin, headroom and clearance, weighted
    is_worse: Flags  # of a branch's two ends, which share a key, only that one counts
    is_unmet: Flags  # beyond tolerance
    unsolved: Indices  # contingencies with no solution at the forecast
    collapses: Collapses  # of those that the search has not abandoned
    corrections: Corrections | None

    @property
    def variables(self) -> Floats:
        return self.answer.iterate.variables

    @cached_property
    def keys(self) -> Indices:
        return pair_keys(self.point.prepared, self.pairs.contingency, self.pairs.limit)

    @cached_property
    def uncorrected(self) -> tuple[Indices, Floats]:
        """The contingencies whose corrective action falls short, and by what violation."""
        if (found := self.corrections) is None:
            return np.zeros(0, np.int64), np.zeros(0)
        at = np.isin(found.contingency, found.unmet.contingency)
        return found.contingency[at], np.maximum(found.least[at], self.parameters.least_corrective_violation)

    @property
    def divergence(self) -> Floats:
        """The violation of each of the collapses."""
        return self.parameters.divergence_weight * (1 + self.parameters.divergence_clearance - self.collapses.depth)

    @cached_property
    def breach_violations(self) -> tuple[Indices, Floats]:
        """The keys and the violations of what is unmet in the states that have a solution."""
        contingency, violation = self.uncorrected
        keys = pair_keys(self.point.prepared, contingency, np.full(len(contingency), CORRECTIVE))
        return np.r_[self.keys[self.is_unmet], keys], np.r_[self.violation[self.is_unmet], violation]

    @cached_property
    def shortfalls(self) -> tuple[Indices, Floats]:
        """The keys and the violations of all that is left to cure."""
        collapsed, (keys, violation) = self.collapses.contingency, self.breach_violations
        of_collapses = pair_keys(self.point.prepared, collapsed, np.full(len(collapsed), DIVERGENCE))
        return np.r_[keys, of_collapses], np.r_[violation, self.divergence]

    @cached_property
    def violations(self) -> tuple[Indices, Floats]:
        """The same, with the pairs that are met."""
        (keys, violation), is_met = self.shortfalls, self.is_worse & ~self.is_unmet
        keys, violation = np.r_[keys, self.keys[is_met]], np.r_[violation, self.violation[is_met]]
        if (found := self.corrections) is None:
            return keys, violation
        at = ~np.isin(found.contingency, self.uncorrected[0])
        corrected = pair_keys(self.point.prepared, found.contingency[at], np.full(at.sum(), CORRECTIVE))
        return np.r_[keys, corrected], np.r_[violation, found.least[at] + self.parameters.corrective_clearance]

    @property
    def headroom_shortfall(self) -> float:
        """The violation of the pairs that are met, but without all their headroom."""
        has_headroom = self.point.prepared.limits.outage.headroom[self.pairs.limit] > 0
        return float(np.maximum(self.violation, 0) @ (has_headroom & self.is_worse & ~self.is_unmet))

    @property
    def diverged(self) -> int:
        return len(self.unsolved)

    @property
    def breaches(self) -> int:
        """Of the whole sweep, and of the intact grid's collapse."""
        intact = self.is_unmet[self.pairs.contingency == INTACT_STATE].sum()
        return int(self.sweep.is_breach.sum() + intact) + (len(self.corrections.breaches) if self.corrections else 0)

    def within(self, outages: Flags) -> "Candidate":
        """Without the pairs of other contingencies."""
        kept = np.append(outages, True)[self.pairs.contingency]
        return replace(
            self,
            pairs=self.pairs.take(kept),
            violation=self.violation[kept],
            is_worse=self.is_worse[kept],
            is_unmet=self.is_unmet[kept],
            unsolved=self.unsolved[outages[self.unsolved]],
        )

    def abandoning(self, abandoned: Flags) -> "Candidate":
        return replace(self, collapses=self.collapses.take(~abandoned[self.collapses.contingency]))


def _is_fixed(point: OperatingPoint, pairs: Pairs) -> Flags:
    """The limits of units with no range, which no cut can move."""
    units, limits = point.prepared.network.generators, point.prepared.limits
    is_fixed = np.zeros(len(limits), bool)
    is_fixed[limits.group["pmax"]] = is_fixed[limits.group["pmin"]] = units.p_max <= units.p_min
    return is_fixed[pairs.limit]


def assess_candidate(
    parameters: SearchParameters,
    answer: Answer,
    point: OperatingPoint,
    objective: Objective,
    among: Indices | None,
    lists_near: bool,
    abandoned: Flags,
    monitor: Monitor,
) -> Candidate:
    """`among` is the working set, or None for all contingencies."""
    prepared, limits = point.prepared, point.prepared.limits
    sweep, corrections = sweep_both_stages(point, monitor, among, lists_near)
    pairs, intact = (
        sweep.pairs,
        point.intact.take(np.flatnonzero(np.isfinite(point.intact.excess[-1:])) + limits.collapse),
    )
    kept, tolerated = point.kept_margin(pairs.contingency, pairs.limit, pairs.margin), point.tolerated_risk[pairs.limit]
    pairs, kept, tolerated = pairs.join(intact), np.r_[kept, intact.margin], np.r_[tolerated, np.zeros(len(intact))]
    needed, budget = pairs.excess + kept, prepared.budget(pairs.contingency, pairs.limit)
    is_over = pairs.risk > np.maximum(parameters.tolerated_use * budget, tolerated)
    is_unmet = is_over | (pairs.excess + np.minimum(kept, 0.0) > parameters.tolerated_excess)
    # A risk that no margin can lower, as a variance over its budget, is left to the report.
    is_unmet &= needed > 0
    # Headroom is wanted of the cuts, but no pair is unmet for the lack of it.
    headroom = limits.outage.headroom[pairs.limit] * (tolerated == 0)
    pairs, needed = replace(pairs, margin=np.where(headroom > 0, kept + headroom, pairs.margin)), needed + headroom
    is_worse = rank_within(pair_keys(prepared, pairs.contingency, pairs.limit), needed + is_unmet) == 0
    listed = is_unmet | ~_is_fixed(point, pairs)
    margin, breached, unsolved = point.intact_margins, intact_breaches(point), np.flatnonzero(sweep.outcome == DIVERGED)
    is_curable = (point.intact.excess[breached] + margin[breached] > NEGLIGIBLE_EXCESS / 2) & (
        breached != limits.collapse
    )
    return Candidate(
        parameters,
        answer,
        point,
        sweep,
        among is None,
        lists_near,
        objective.at(answer.iterate.variables, margin, point.dispatch.p),
        margin,
        breached[is_curable],
        pairs.take(listed),
        (violation_weights(limits, limits.outage)[pairs.limit] * (needed + parameters.clearance))[listed],
        is_worse[listed],
        (is_unmet & is_worse)[listed],
        unsolved,
        trace_collapses(point, unsolved[~abandoned[unsolved]]),
        corrections,
    )
