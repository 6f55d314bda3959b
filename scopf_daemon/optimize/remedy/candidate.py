"""A move, assessed in AC: what is violated of the limits that make a level of `warning` or worse."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.risk.policy import BREACH_RATIO
from scopf_daemon.security.causes import why_beyond_reactive_limits
from scopf_daemon.security.collapse import Collapses, trace_collapses
from scopf_daemon.security.corrective import Corrections, sweep_both_stages
from scopf_daemon.security.limits import ACTIVE, REACTIVE, Limits
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE, Pairs
from scopf_daemon.security.sweep import Sweep
from scopf_daemon.security.workers import DIVERGED

# Violations are on the scale that ranks breaches, on which a flow at twice its rating is 1. These are by kind, for one
# of the kind's unit.
_WEIGHTS = np.array([0.01, 0.02, 0.001, 0.001, 0.1])
UNSOLVED = 1.0  # The violation of an outage that has no solution, and as much again if no part of it has one.


@dataclass(frozen=True, eq=False)
class Candidate:
    move: Floats
    point: OperatingPoint
    sweep: Sweep
    is_confirmed: bool  # The sweep was of all contingencies.
    pairs: Pairs  # of the intact grid and the sweep
    weight: Floats
    violation: Floats  # by pair: positive for a breach, and otherwise at most 0
    collapses: Collapses  # of the outages with no solution
    corrections: Corrections | None

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.move))

    @property
    def uncorrected(self) -> tuple[Indices, Floats]:
        """The contingencies that corrective action does not cure, and their violations."""
        if (found := self.corrections) is None:
            return np.zeros(0, np.int64), np.zeros(0)
        at = np.isin(found.contingency, found.breaches.contingency)
        return found.contingency[at], np.maximum(found.least[at], 1e-4)

    @property
    def is_cured(self) -> bool:
        return not ((self.violation > 0).any() or len(self.collapses) or len(self.uncorrected[0]))


def assess_move(move: Floats, point: OperatingPoint, among: Indices | None, monitor: Monitor) -> Candidate | None:
    """Return None where the intact grid is at its point of collapse, or where time ran out."""
    limits = point.prepared.limits
    if not np.isfinite(point.intact.risk).all():
        return None
    # What only repeats a breach of the intact grid must be cured as well.
    point.tolerated_risk = np.zeros(len(limits))
    sweep, corrections = sweep_both_stages(point, monitor, among, with_near=True)
    if monitor.should_stop():
        return None
    pairs = point.intact.take(np.isfinite(point.intact.excess)).join(sweep.pairs)
    is_intact = pairs.contingency == INTACT_STATE
    counts = _is_of_the_network(limits)[pairs.limit]
    if why_beyond_reactive_limits(point):
        counts |= is_intact & (limits.kind[pairs.limit] == REACTIVE)
    pairs, is_intact = pairs.take(counts), is_intact[counts]
    weight = _WEIGHTS[limits.kind[pairs.limit]] * np.where(is_intact, *(one.unit[pairs.limit] for one in limits.terms))
    violation = weight * (pairs.excess + np.nan_to_num(np.maximum(pairs.margin, 0.0), posinf=0.0))
    is_breach = pairs.risk > BREACH_RATIO * point.prepared.budget(pairs.contingency, pairs.limit)
    violation = np.where(is_breach, np.maximum(violation, 1e-6), np.minimum(violation, 0.0))
    collapses = trace_collapses(point, np.flatnonzero(sweep.outcome == DIVERGED))
    return Candidate(move, point, sweep, among is None, pairs, weight, violation, collapses, corrections)


def _is_of_the_network(limits: Limits) -> Flags:
    counts = ~np.isin(limits.kind, (ACTIVE, REACTIVE))
    counts[limits.group["reserve"]] = True
    return counts


class Groups:
    """Violations are added up by group: each limit counts once, after its worst outage.

    An outage that has no solution at the given set points is a group of its own, with all that it then violates.
    """

    WORSENING = 20.0  # The weight of what a group has beyond its violation at the given set points.
    WORST = 4.0  # The worst limit counts this many times more, so that many slight breaches do not outweigh it.

    def __init__(self, given: Candidate) -> None:
        prepared = given.point.prepared
        self._twin, self._was_unsolved = prepared.limits.twin, given.collapses.contingency
        self._size = len(prepared.limits) + len(prepared.outages)
        self.is_of_a_limit, self.weight = np.arange(self._size) < len(prepared.limits), np.ones(self._size)
        # Moves give upward reserve only by saving losses, which is not worth a call unless it is enough.
        upward = prepared.limits.group["reserve"].start
        self.is_of_a_limit[upward], self.weight[upward] = False, 0.1
        self.given = self._violations(given)

    def of_pairs(self, contingency: Indices, limit: Indices) -> Indices:
        return np.where(np.isin(contingency, self._was_unsolved), self.of_outages(contingency), self._twin[limit])

    def of_outages(self, contingency: Indices) -> Indices:
        return len(self._twin) + contingency

    def badness(self, candidate: Candidate) -> float:
        found = self._violations(candidate)
        kept, added = np.minimum(found, self.given), np.maximum(found - self.given, 0)
        return float(self.weight @ kept + self.WORST * kept[self.is_of_a_limit].max() + self.WORSENING * added.sum())

    def _violations(self, candidate: Candidate) -> Floats:
        worst, pairs, collapses = np.zeros(self._size), candidate.pairs, candidate.collapses
        np.maximum.at(worst, self.of_pairs(pairs.contingency, pairs.limit), candidate.violation)
        np.maximum.at(worst, self.of_outages(candidate.uncorrected[0]), candidate.uncorrected[1])
        own = self.of_outages(self._was_unsolved)
        worst[own] = np.minimum(worst[own], UNSOLVED)
        worst[self.of_outages(collapses.contingency)] = UNSOLVED * (2 - collapses.depth)
        return worst
