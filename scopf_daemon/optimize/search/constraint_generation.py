"""Which pairs get a cut, and how long a cut from an earlier point stays."""

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from scopf_daemon.grid.arrays import Flags, Floats, lookup, rank_within
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.corrective_cuts import corrective_cuts
from scopf_daemon.optimize.search.cuts import CORRECTIVE, DIVERGENCE, Cuts, CutTable
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.linearization import Linearization, Terms, linearize, split_locally
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.tail_gradients import linearize_tails


def recentre(cuts: Cuts, centre: Candidate, reach: Floats, smoothing: float) -> Cuts:
    """The cuts for a search that has moved to this candidate: fresh ones, and earlier ones that mark a kink."""
    parameters, prepared, x = centre.parameters, centre.point.prepared, centre.variables
    old = cuts.updated(idle=np.where(cuts.table.multiplier > parameters.binding, 0.0, cuts.table.idle + 1))
    old = old.take(old.table.idle < parameters.cut_memory)
    followed = np.isin(centre.keys, old.keys(prepared))
    # An optimum often loads both ends of a branch alike, so a pair that binds has a cut for each.
    followed &= centre.is_worse | (centre.violation > -parameters.near_violation)
    fresh = _cut_at(centre, followed | _critical(centre, ~followed), followed, reach, smoothing).join(
        corrective_cuts(centre, smoothing)
    )
    fresh_keys, values = fresh.keys(prepared), fresh.values(x)
    ends, fresh_ends = (
        2 * one.keys(prepared) + (one.table.limit != prepared.limits.twin[one.table.limit]) * (one.table.limit >= 0)
        for one in (old, fresh)
    )
    highest = np.flatnonzero(rank_within(fresh_ends, values) == 0)
    partner = lookup(ends, fresh_ends[highest], highest.astype(np.float64), -1).astype(np.int64)
    slopes = vstack([fresh.matrix, csr_array((1, len(x)))], format="csr")[partner]
    moves = np.where(reach > 0, reach, parameters.least_reach * parameters.voltage_span)
    is_distinct = abs(old.matrix - slopes) @ moves > parameters.distinct_slope * (abs(old.matrix) @ moves)
    # Where a violation is concave, an earlier cut overstates it, and would hold the search short of the optimum.
    is_cliff = (partner < 0) & np.isin(old.table.limit, [DIVERGENCE, prepared.limits.collapse])
    truth = np.where(partner < 0, -unlisted_room(old, centre), np.append(values, 0.0)[partner])
    supports = is_cliff | (old.values(x) < truth + parameters.clearance)
    old = _giving_way(old, centre, is_cliff)
    force = np.zeros(len(fresh_keys))
    force[highest] = lookup(fresh_ends[highest], ends, old.table.multiplier, 0.0)
    return fresh.updated(multiplier=force, idle=np.full(len(force), np.inf)).join(
        old.updated(multiplier=old.table.multiplier * (partner < 0)).take(is_distinct & supports)
    )


def unlisted_room(cuts: Cuts, candidate: Candidate) -> Floats:
    """By cut: how far inside its margin its pair is known to be, if the candidate does not list it.

    Nothing shows how near an outage that solves is to having no solution, so there it is half the cut's clearance.
    """
    parameters, limit = candidate.parameters, cuts.table.limit
    kinds = [limit == CORRECTIVE, limit == DIVERGENCE, limit == candidate.point.prepared.limits.collapse]
    rooms = [
        np.zeros(len(limit)),
        cuts.table.spread / 2,
        np.maximum(parameters.unlisted_collapse_room, cuts.table.spread),
    ]
    return np.select(kinds, rooms, parameters.unlisted_room * candidate.lists_near)


def _giving_way(cuts: Cuts, centre: Candidate, is_unlisted: Flags) -> Cuts:
    """A cut whose collapse has gone out of sight still warns of it, but leaves the room that is known to be there."""
    table, room = cuts.table, unlisted_room(cuts, centre)
    given = np.maximum(cuts.values(centre.variables) + room, 0.0) * is_unlisted
    growth = np.where(table.limit == DIVERGENCE, 0.5, 2.0) ** (is_unlisted & (table.idle == 0))
    return cuts.updated(upper=table.upper + given, spread=table.spread * growth)


def learn_from(cuts: Cuts, rejected: Candidate, centre: Candidate, reach: Floats) -> Cuts:
    """Add cuts for what made a candidate worse than foreseen, lowered where they overstate the centre's violation."""
    prepared, corrective = rejected.point.prepared, corrective_cuts(rejected)
    foreseen = np.maximum(cuts.foresee(prepared, rejected.variables, rejected.keys), 0)
    surprises = _critical(rejected, rejected.is_unmet & (rejected.violation > foreseen))
    fresh = _cut_at(rejected, surprises, surprises, reach)
    fresh = fresh.join(corrective.take(np.isin(corrective.table.contingency, rejected.uncorrected[0])))
    allowed = np.maximum(lookup(fresh.keys(prepared), *centre.violations, 0.0), 0)
    return cuts.join(fresh.updated(upper=fresh.table.upper + np.maximum(fresh.values(centre.variables) - allowed, 0)))


def _critical(candidate: Candidate, eligible: Flags) -> Flags:
    """The worst few pairs of each limit and of each outage; of a limit that is kept, only the nearest."""
    parameters, pairs, violation = (
        candidate.parameters,
        candidate.pairs,
        np.where(candidate.is_worse, candidate.violation, -np.inf),
    )
    limits = candidate.point.prepared.limits
    of_limit = rank_within(limits.twin[pairs.limit], violation)
    lateness = np.maximum(
        of_limit / np.where(violation > 0, parameters.cuts_per_limit, parameters.cuts_per_kept_limit),
        rank_within(pairs.contingency, violation) / parameters.cuts_per_outage,
    )
    at, chosen = np.flatnonzero(eligible & candidate.is_worse & (lateness < 1)), np.zeros(len(pairs), bool)
    chosen[at[np.lexsort((-violation[at], of_limit[at], violation[at] <= 0))[: parameters.most_new_cuts]]] = True
    return chosen


def _cut_at(candidate: Candidate, chosen: Flags, followed: Flags, reach: Floats, smoothing: float = 0.0) -> Cuts:
    """For the chosen pairs that the next move could violate, the followed ones, and the outages with no solution.

    A pair whose risk was traced gets a cut from its tail. It gets one at the forecast too where its margin is slight,
    since the limit must hold there as well.
    """
    parameters, point, pairs, collapses = candidate.parameters, candidate.point, candidate.pairs, candidate.collapses
    prepared, limits = point.prepared, point.prepared.limits
    weights, is_traced = violation_weights(limits, limits.outage), pairs.tail >= 0
    is_slight = (pairs.margin < parameters.near_deviations * pairs.std + parameters.tolerated_excess) & (
        pairs.limit != limits.collapse
    )
    straight, bent = np.flatnonzero(chosen & (~is_traced | is_slight)), np.flatnonzero(chosen & is_traced)
    contingency = np.r_[pairs.contingency[straight], collapses.contingency, pairs.contingency[bent]]
    limit = np.r_[pairs.limit[straight], collapses.indicator, pairs.limit[bent]]
    if not len(limit):
        return Cuts.none(prepared.layout.size)
    terms = Terms(np.arange(len(limit)), contingency, limit, weights[limit])
    of_collapses = slice(len(straight), len(straight) + len(collapses))
    at_forecast, depth = terms.take(terms.row < of_collapses.stop), np.ones(len(prepared.outages))
    depth[collapses.contingency] = collapses.depth
    found = linearize(point, at_forecast, len(terms), depth, np.zeros(len(depth), bool), smoothing)
    own = terms.take(terms.row < len(straight))
    found.by_control[own.row] += _margin_slopes(point, own, (pairs.std * ~is_traced)[straight], found)
    is_known = np.r_[~np.isnan(found.excess), np.ones(len(bent), bool)]
    for is_intact, points in ((False, candidate.sweep.tail_points), (True, point.intact_tail_points)):
        if len(at := np.flatnonzero((pairs.contingency[bent] == INTACT_STATE) == is_intact)):
            rows = of_collapses.stop + at
            is_known[rows] = linearize_tails(
                point, terms.take(rows), points.take(pairs.tail[bent[at]]), found, smoothing
            )

    # A traced pair's two cuts split its violation: one has its own margin, the other the least that it may have.
    kept = candidate.violation / weights[pairs.limit] - pairs.excess - parameters.clearance
    plain = candidate.violation - weights[pairs.limit] * np.maximum(kept, 0.0) * is_traced
    traced = weights[pairs.limit] * (pairs.excess + np.where(is_traced, pairs.margin, 0.0) + parameters.clearance)
    value = np.r_[plain[straight], candidate.divergence, traced[bent]]
    # A divergence's cut is the missing depth: its indicator's gradient, over that indicator's rise with depth.
    scale, stand_in = np.ones(len(terms)), point.stand_ins[1][collapses.contingency].view(np.float64)
    by_depth = -(found.by_stand_in[of_collapses] * stand_in).sum(axis=1)
    scale[of_collapses] = parameters.divergence_weight / np.maximum(
        by_depth, parameters.least_divergence_slope * terms.weight[of_collapses]
    )
    is_followed = np.r_[followed[straight], np.ones(len(collapses), bool), followed[bent]]
    is_within_reach = value + scale * (abs(found.by_control) @ reach[prepared.layout.controls]) > 0
    rows = np.flatnonzero(is_known & np.isfinite(value) & (is_within_reach | is_followed))
    local, leftover = split_locally(point, terms.take(rows), found)
    entries = _largest_entries(candidate, leftover, reach, ((value > 0) | is_followed)[rows])
    matrix, zeros = csr_array((local + entries).multiply(scale[rows, None])), np.zeros(len(rows))
    spread = (
        terms.weight
        * np.r_[
            pairs.std[straight],
            np.zeros(len(collapses)),
            np.maximum(pairs.std, pairs.margin / parameters.margin_deviations)[bent],
        ]
    )
    spread[of_collapses] = parameters.divergence_weight * parameters.divergence_clearance
    limit = np.r_[pairs.limit[straight], np.full(len(collapses), DIVERGENCE), pairs.limit[bent]]
    upper = matrix @ candidate.variables - value[rows]
    return Cuts(CutTable(contingency[rows], limit[rows], upper, spread[rows], zeros, zeros), matrix)


def _margin_slopes(point: OperatingPoint, terms: Terms, std: Floats, found: Linearization) -> Floats:
    """[row, control]: how the linearised margin follows the levers, and the outputs of units that can be curtailed."""
    slope, at = np.zeros(len(std)), np.flatnonzero((std > 1e-6) & found.by_variance[terms.row].any(axis=1))
    pair = terms.contingency[at], terms.limit[at]
    rise = point.outage_margin(*pair, 1.01 * std[at]) - point.outage_margin(*pair, std[at])
    slope[at] = rise / (0.02 * std[at] ** 2 * terms.weight[at])
    return np.asarray(slope[:, None] * found.by_variance[terms.row])


def _largest_entries(candidate: Candidate, leftover: Floats, reach: Floats, matters: Flags) -> csr_array:
    """Cuts that are unlikely to bind need the least accuracy."""
    parameters, layout = candidate.parameters, candidate.point.prepared.layout
    effect, fewest = abs(leftover) * reach[layout.controls], parameters.fewest_dense_entries
    most = np.where(matters, max(parameters.dense_entries // max(matters.sum(), 1), fewest), fewest)
    descending = np.hstack([-np.sort(-effect, axis=1), np.zeros((len(effect), 1))])
    threshold = descending[np.arange(len(effect)), np.minimum(most, effect.shape[1])]
    keep = effect > np.maximum(threshold, 1e-8)[:, None]
    row, control = np.nonzero(keep)
    return coo_array((leftover[keep], (row, layout.controls[control])), (len(effect), layout.size)).tocsr()
