"""A candidate dispatch, fully assessed, and how bad it is."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, rank_within
from scopf_daemon.optimize.search.cuts import COLLAPSE, CORRECTIVE, pair_keys
from scopf_daemon.optimize.objective import Objective
from scopf_daemon.optimize.request import Answer
from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS
from scopf_daemon.security.collapse import Collapses, trace_collapses
from scopf_daemon.security.corrective import Corrections, sweep_both_stages
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.report import intact_breaches
from scopf_daemon.security.pairs import Pairs
from scopf_daemon.security.sweep import Sweep
from scopf_daemon.security.workers import DIVERGED

COLLAPSE_WEIGHT = 30.0  # for each unit of an outage's depth that has no solution
_COLLAPSE_CLEARANCE = 0.03  # depth to spare
_TOLERATED_USE = 1.015  # a pair under this needs no further round
_BREACH_VIOLATION = 0.01  # what being a breach at all counts for
_LEAST_SHORTFALL = 1e-4


def collapse_violation(collapses: Collapses) -> Floats:
    return COLLAPSE_WEIGHT * (1 + _COLLAPSE_CLEARANCE - collapses.depth)


@dataclass(frozen=True, eq=False)
class Trial:
    answer: Answer
    point: OperatingPoint
    sweep: Sweep
    cost: float  # the objective
    margin: Floats  # that the intact grid's limits need here
    intact_breaches: Indices  # those that a margin can cure
    pairs: Pairs  # the worse end of each pair in the sweep
    violation: Floats  # of those pairs: excess plus margin, weighted
    counted: Floats  # what of that is beyond tolerance
    collapses: Collapses  # of the diverged contingencies that the search still hopes to cure
    corrections: Corrections | None

    @cached_property
    def keys(self) -> Indices:
        return pair_keys(self.point.prepared, self.pairs.contingency, self.pairs.limit)

    @cached_property
    def uncorrected(self) -> tuple[Indices, Floats]:
        """The contingencies whose corrective action falls short, and by what weighted violation."""
        if (found := self.corrections) is None:
            return np.zeros(0, np.int64), np.zeros(0)
        at = np.isin(found.contingency, found.unmet.contingency)
        return found.contingency[at], np.maximum(found.least[at], _LEAST_SHORTFALL)

    @cached_property
    def _breach_violations(self) -> tuple[Indices, Floats]:
        (contingency, violation), over = self.uncorrected, self.counted > 0
        keys = pair_keys(self.point.prepared, contingency, np.full(len(contingency), CORRECTIVE))
        return np.r_[self.keys[over], keys], np.r_[self.counted[over], violation]

    @property
    def breach_sizes(self) -> tuple[Indices, Floats]:
        """Keys, and what each counts for in choosing the best trial."""
        keys, violation = self._breach_violations
        return keys, violation + _BREACH_VIOLATION

    @cached_property
    def shortfalls(self) -> tuple[Indices, Floats]:
        """The keys and the weighted violations of all that is left to cure."""
        collapsed, (keys, violation) = self.collapses.contingency, self._breach_violations
        of_collapses = pair_keys(self.point.prepared, collapsed, np.full(len(collapsed), COLLAPSE))
        return np.r_[keys, of_collapses], np.r_[violation, collapse_violation(self.collapses)]

    @property
    def insecure_contingencies(self) -> Indices:
        breached = np.r_[self.pairs.contingency[self.counted > 0], self.uncorrected[0]]
        return np.union1d(breached, np.flatnonzero(self.sweep.outcome == DIVERGED))

    @property
    def diverged(self) -> int:
        return int((self.sweep.outcome == DIVERGED).sum())

    def without_hope_for(self, hopeless: Flags) -> "Trial":
        return replace(self, collapses=self.collapses.take(~hopeless[self.collapses.contingency]))

    @property
    def breaches(self) -> int:
        return int(self.sweep.is_breach.sum()) + (len(self.corrections.breaches) if self.corrections else 0)


def assess_trial(
    answer: Answer, point: OperatingPoint, objective: Objective, hopeless: Flags, monitor: Monitor
) -> Trial:
    limits, (sweep, corrections) = point.prepared.limits, sweep_both_stages(point, monitor)
    pairs = sweep.pairs
    needed = pairs.excess + point.outage_margin(pairs.contingency, pairs.limit, pairs.std)
    worse = rank_within(pair_keys(point.prepared, pairs.contingency, pairs.limit), needed) == 0
    pairs, needed = pairs.take(worse), needed[worse]
    budget = _TOLERATED_USE * point.prepared.outage_budget(pairs.contingency, pairs.limit)
    budget = np.maximum(budget, point.tolerated_risk[pairs.limit])
    past_budget = pairs.excess - 0.9 * NEGLIGIBLE_EXCESS + limits.margin(limits.outage, pairs.limit, pairs.std, budget)
    past_tolerance = np.maximum(past_budget, needed - 10 * NEGLIGIBLE_EXCESS - 0.05 * pairs.std)
    weight = violation_weights(limits, limits.outage)[pairs.limit]
    margin, breached = point.intact_margins, intact_breaches(point)
    return Trial(
        answer,
        point,
        sweep,
        objective.at(answer.iterate.variables, margin, point.dispatch.p),
        margin,
        breached[point.intact.excess[breached] + margin[breached] > NEGLIGIBLE_EXCESS / 2],
        pairs,
        weight * needed,
        weight * np.maximum(past_tolerance, 0.0),
        trace_collapses(point, np.flatnonzero((sweep.outcome == DIVERGED) & ~hopeless)),
        corrections,
    )
