"""Violations as linear functions of a move, from the AC sensitivities at each move that has been assessed."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, Table, lookup, rank_within
from scopf_daemon.optimize.remedy.candidate import UNSOLVED, Candidate, Groups
from scopf_daemon.optimize.remedy.controls import Controls
from scopf_daemon.optimize.search.cuts import CORRECTIVE, DIVERGENCE
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch
from scopf_daemon.security.lever_gradients import Weights
from scopf_daemon.security.linearization import Terms, by_controls, linearize
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.smooth_switching import across_plateaus, regaining_slopes
from scopf_daemon.security.tail_gradients import linearize_tails
from scopf_daemon.security.workers import SOLVED, in_batches

_PER_GROUP, _MOST_FRESH = 3, 150
_NEAR = 0.05  # A pair that is this far inside its margin gets no constraint yet.
_UNLISTED_ROOM = 0.005  # A sweep lists the pairs that are nearer than this.
_DEPTH_IN_HAND = 0.1  # An outage that only just solves is far outside its limits.
_LEAST_RISE = 0.01  # p.u. by which the quantity that runs away is taken to rise over the whole outage
_REGAINING = 0.03  # p.u.; see `regaining_slopes`


@dataclass(frozen=True, eq=False)
class Constraints(Table):
    """Each is offset + slope @ move <= 0."""

    contingency: Indices
    limit: Indices  # or DIVERGENCE, or CORRECTIVE
    group: Indices
    offset: Floats
    slope: Floats  # [constraint, control]
    was_violated: Floats  # 1 where it was made for a breach

    def at(self, move: Floats) -> Floats:
        return np.asarray(self.offset + self.slope @ move)

    def beside(self, fresh: "Constraints", move: Floats) -> "Constraints":
        """Return those that add to fresh ones, which were made at this move. A pair that has held needs only one."""
        keys, newer = (one.contingency + 1j * one.limit for one in (self, fresh))
        return self.take((self.was_violated > 0) | (~np.isin(keys, newer) & (self.at(move) > -_NEAR)))

    def lowered_to(self, found: Candidate) -> "Constraints":
        """Where a violation is concave, a tangent overstates it, and would rule out moves that cure it."""
        size, pairs = len(found.point.prepared.limits), found.pairs
        keys, known = ((one.contingency + 1) * size + one.limit for one in (self, pairs))
        truth = lookup(keys, known, found.violation, -_UNLISTED_ROOM)
        is_known = (self.limit >= 0) & np.append(found.sweep.outcome == SOLVED, True)[self.contingency]
        overstated = np.maximum(self.at(found.move) - truth, 0.0) * is_known
        return replace(self, offset=self.offset - overstated)


def constraints_at(found: Candidate, controls: Controls, groups: Groups) -> Constraints:
    """Return the tangents of the worst and the nearest pairs, and of the outages that are beyond cure as they stand."""
    pairs, limits = found.pairs, found.point.prepared.limits
    group = groups.of_pairs(pairs.contingency, pairs.limit)
    # The intact grid keeps its own place, since it has other ratings and no outage can stand in for it.
    rank = rank_within(2 * group + (pairs.contingency == INTACT_STATE), found.violation)
    is_wanted = (rank < np.where(found.violation > 0, _PER_GROUP, 1)) & (found.violation > -_NEAR)
    at = np.flatnonzero(is_wanted & ((pairs.limit != limits.collapse) | (pairs.tail >= 0)))
    at = at[np.lexsort((-found.violation[at], rank[at], found.violation[at] <= 0))[:_MOST_FRESH]]
    worst = np.argsort(found.collapses.depth, kind="stable")[:_MOST_FRESH]
    unsolved, missing = found.collapses.contingency[worst], 1 + _DEPTH_IN_HAND - found.collapses.depth[worst]
    uncorrected, left = found.uncorrected
    contingency, violation = (
        np.r_[pairs.contingency[at], unsolved, uncorrected],
        np.r_[found.violation[at], UNSOLVED * missing, left],
    )
    limit = np.r_[pairs.limit[at], np.full(len(unsolved), DIVERGENCE), np.full(len(uncorrected), CORRECTIVE)]
    parts = _pair_slopes(found, at), _divergence_slopes(found, worst), _corrective_slopes(found)
    slope = controls.gradient(np.nan_to_num(np.vstack(parts), nan=0.0, posinf=0.0, neginf=0.0))
    group = np.r_[group[at], groups.of_outages(np.r_[unsolved, uncorrected])]
    return Constraints(contingency, limit, group, violation - slope @ found.move, slope, 1.0 * (violation > 0))


def delivered_part(point: OperatingPoint, controls: Controls) -> Floats:
    """Return, by control, what the other units give back for one MW more of a unit: 1 less its part of the losses."""
    prepared, first = point.prepared, np.zeros(1, np.int64)
    total = intact_slopes(point, first + prepared.limits.group["reserve"].start, np.ones(1))
    total[0, : len(prepared.network.generators)] -= prepared.problem.participation > 0
    return np.asarray(-controls.gradient(total)[0] * prepared.network.base_mva * controls.is_output)


def _pair_slopes(found: Candidate, at: Indices) -> Floats:
    """A pair whose risk was traced has its slope from the errors at which that arises."""
    point, pairs, weight = found.point, found.pairs.take(at), found.weight[at]
    terms, every = (
        Terms(np.arange(len(at)), pairs.contingency, pairs.limit, weight),
        np.ones(len(point.prepared.outages)),
    )
    # A bus at its reactive limit is given a slope at first, so that it is tried. After that, its true one counts.
    smoothing = 0.0 if found.count else _REGAINING
    is_intact, is_collapse = pairs.contingency == INTACT_STATE, pairs.limit == point.prepared.limits.collapse
    out = linearize(point, terms.take(~is_intact & ~is_collapse), len(at), every, every < 0, smoothing)
    plain = np.flatnonzero(is_intact & ~is_collapse)
    out.by_control[plain] = intact_slopes(point, pairs.limit[plain], weight[plain], smoothing)
    is_traced = (pairs.tail >= 0) & ((pairs.margin > 0) | is_collapse)
    for rows, points in ((is_intact, point.intact_tail_points), (~is_intact, found.sweep.tail_points)):
        if (rows := rows & is_traced).any():
            linearize_tails(point, terms.take(rows), points.take(pairs.tail[rows]), out, smoothing)
    return out.by_control


def intact_slopes(point: OperatingPoint, limit: Indices, weight: Floats, smoothing: float = 0.0) -> Floats:
    """Return [limit, control of `Layout`]: the gradients of these weighted excesses in the intact grid."""
    limits, layout = point.prepared.limits, point.prepared.layout

    def differentiate(batch: Batch, _: None) -> Floats:
        batch.take_out(NO_OUTAGE)
        batch.solve_newton(point.start)
        regaining, slopes = (
            regaining_slopes(batch, layout.unit_buses, smoothing),
            np.zeros((len(limit), len(layout.controls))),
        )
        batch.linearize()
        for rows in in_batches(np.arange(len(limit))):
            lanes = np.arange(len(rows))
            weights: Weights = lanes, limits.quantity[limit[rows]], limits.sign[limit[rows]] * weight[rows]
            batch.differentiate(*weights)
            slopes[rows] = by_controls(point, batch, lanes, weights)[0]
            slopes[rows, layout.of_buses] += across_plateaus(batch, layout.unit_buses, lanes, regaining)
        return slopes

    return point.intact_workers.run(differentiate, None)


def _divergence_slopes(found: Candidate, at: Indices) -> Floats:
    """Of the part of each outage that has no solution: its indicator's gradient, over its rise with that part."""
    point, collapses = found.point, found.collapses.take(at)
    depth = np.ones(len(point.prepared.outages))
    depth[collapses.contingency] = collapses.depth
    terms = Terms(np.arange(len(at)), collapses.contingency, collapses.indicator, np.ones(len(at)))
    out = linearize(point, terms, len(at), depth, depth < 0)
    rise = -(out.by_stand_in * point.stand_ins[1][collapses.contingency].view(np.float64)).sum(axis=1)
    return np.asarray(UNSOLVED * out.by_control / np.maximum(rise, _LEAST_RISE)[:, None])


def _corrective_slopes(found: Candidate) -> Floats:
    corrections, prepared = found.corrections, found.point.prepared
    if corrections is None:
        return np.zeros((0, len(prepared.layout.controls)))
    rows, every = np.flatnonzero(np.isin(corrections.contingency, found.uncorrected[0])), np.ones(len(prepared.outages))
    terms = corrections.terms.take(np.isin(corrections.terms.row, rows))
    slopes = linearize(corrections.point, terms, len(corrections.contingency), every, every < 0).by_control[rows]
    slopes[:, : corrections.by_p.shape[1]] += corrections.by_p[rows]
    return slopes
