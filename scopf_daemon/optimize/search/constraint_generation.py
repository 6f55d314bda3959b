"""Constraint generation: which pairs get a cut, and how long a cut stays."""

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from scopf_daemon.grid.arrays import Flags, Floats, Indices, lookup, rank_within
from scopf_daemon.optimize.search.corrective_cuts import corrective_cuts
from scopf_daemon.optimize.search.cuts import BINDING, COLLAPSE, REMAINDER, Cuts, CutTable, pair_keys
from scopf_daemon.optimize.search.candidate import COLLAPSE_WEIGHT, Trial, collapse_violation
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.linearization import Linearization, Terms, linearize, split_locally
from scopf_daemon.security.operating_point import OperatingPoint, Prepared

_MOST_NEW_ROWS = 300
_ROWS_PER_LIMIT, _ROWS_PER_CONTINGENCY = 6, 18  # the worst few usually cure the others
_ENTRIES_IN_ALL, _FEWEST_ENTRIES = 15_000, 15  # of what the rows' local parts leave over
_REACH_USED = 1.0  # a pair gets no row unless this part of the trust region's worst move would violate it
_BLENDED_REACH = 0.1  # a unit that is saturated by less than this part of its reach counts as partly free
_IDLE_ROUNDS = 2  # after which a pair is dropped
_CLEARANCE = 2e-5  # per unit
_DEEP_VIOLATION = 1e-2
_DISTINCT_SLOPE = 0.01  # an old cut that differs less from the fresh one says nothing new


def recentre(cuts: Cuts, trial: Trial, reach: Floats) -> Cuts:
    """The cuts for a search that has moved to this trial: fresh ones, and old ones that mark a bend."""
    prepared, x = trial.point.prepared, trial.answer.iterate.variables
    keys, table = cuts.keys(prepared), cuts.table
    cuts = cuts.updated(idle=np.where(cuts.force(prepared, keys) > BINDING, 0.0, table.idle + 1))
    # A pair deep in violation must win its row anew: the remainder serves it as well.
    followed = cuts.leading(prepared) & (cuts.table.idle <= _IDLE_ROUNDS) & (cuts.values(x) < _DEEP_VIOLATION)
    fresh = _cut_at(trial, cuts.table.take(followed), None, reach).join(corrective_cuts(trial))
    fresh_keys = fresh.keys(prepared)
    partner = lookup(keys, fresh_keys, np.arange(float(len(fresh_keys))), -1).astype(np.int64)
    bound = (table.multiplier > BINDING) & (table.limit != REMAINDER) & ((partner >= 0) | (cuts.values(x) < _CLEARANCE))
    old, partner, moves = cuts.take(bound), partner[bound], _typical_moves(prepared)
    slopes = vstack([fresh.matrix, csr_array((1, len(x)))], format="csr")[partner]  # none where it is out of reach
    distinct = abs(old.matrix - slopes) @ moves > _DISTINCT_SLOPE * (abs(old.matrix) @ moves)
    # Where a violation is concave, an old cut overstates it, and would hold the search short of the optimum.
    supports = old.values(x) < np.append(fresh.values(x), 0.0)[partner] + _CLEARANCE
    old = old.updated(multiplier=np.zeros(len(partner))).take(distinct & supports)
    return fresh.updated(multiplier=cuts.force(prepared, fresh_keys)).join(old)


def refresh(cuts: Cuts, trial: Trial, reach: Floats, voltage_reach: float) -> Cuts:
    """Fresh cuts alone. With a voltage reach, released buses count on taking their voltage back within it."""
    prepared = trial.point.prepared
    fresh = _cut_at(trial, cuts.table.take(cuts.leading(prepared)), None, reach, voltage_reach).join(
        corrective_cuts(trial)
    )
    return fresh.updated(multiplier=cuts.force(prepared, fresh.keys(prepared)))


def learn_from(cuts: Cuts, rejected: Trial, centre: Trial, reach: Floats) -> Cuts:
    """Add cuts for what made a trial worse than foreseen, lowered where they would overstate the centre's violation."""
    prepared, keys, middle = rejected.point.prepared, rejected.keys, centre.answer.iterate.variables
    in_remainder = ~np.isin(keys, cuts.keys(prepared)) & np.isin(keys, centre.shortfalls[0])
    foreseen = np.maximum(cuts.foresee(prepared, rejected.answer.iterate.variables, keys), 0)
    surprises = (rejected.counted > 0) & (rejected.violation > foreseen) & ~in_remainder
    fresh = _cut_at(rejected, Cuts.none(prepared).table, surprises, reach)
    corrective = corrective_cuts(rejected)
    fresh = fresh.join(corrective.take(np.isin(corrective.table.contingency, rejected.uncorrected[0])))
    allowed = np.maximum(cuts.foresee(prepared, middle, fresh.keys(prepared)), 0)
    return cuts.join(fresh.updated(upper=fresh.table.upper + np.maximum(fresh.values(middle) - allowed, 0)))


def _typical_moves(prepared: Prepared) -> Floats:
    moves = np.full(prepared.layout.size, 0.1)
    moves[: prepared.layout.v.stop] = 0.01
    return moves


def _critical(trial: Trial, eligible: Flags) -> Indices:
    """The trial's pairs that most deserve a row, by their places."""
    pairs, violation = trial.pairs, trial.violation
    by_limit = rank_within(trial.point.prepared.limits.twin[pairs.limit], violation) / _ROWS_PER_LIMIT
    lateness = np.maximum(by_limit, rank_within(pairs.contingency, violation) / _ROWS_PER_CONTINGENCY)
    lateness += (violation <= 0) / 3
    candidates = np.flatnonzero(eligible & (lateness < 1))
    order = np.lexsort((-violation[candidates], np.floor(_ROWS_PER_LIMIT * lateness[candidates] + 1e-9)))
    return candidates[order[:_MOST_NEW_ROWS]]


def _cut_at(trial: Trial, followed: CutTable, only: Flags | None, reach: Floats, voltage_reach: float = 0.0) -> Cuts:
    """For the followed pairs, the critical ones and the collapses. Unless `only` is given, the remainder too."""
    point, pairs, collapses = trial.point, trial.pairs, trial.collapses
    prepared, x = point.prepared, trial.answer.iterate.variables
    layout, weights = prepared.layout, violation_weights(prepared.limits, prepared.limits.outage)
    followed_keys = pair_keys(prepared, followed.contingency, followed.limit)
    listed = np.isin(trial.keys, followed_keys)
    listed[_critical(trial, ~listed if only is None else only)] = True
    unlisted = followed.take(
        ~np.isin(followed_keys, trial.keys) & ~np.isin(followed.contingency, collapses.contingency)
    )
    others = ~listed & (trial.counted > 0) & (only is None)

    contingency = np.concatenate([pairs.contingency[listed], unlisted.contingency, collapses.contingency])
    limit = np.concatenate([pairs.limit[listed], unlisted.limit, collapses.indicator])
    count = len(limit)
    if not count:
        return Cuts.none(prepared)
    own = Terms(np.arange(count), contingency, limit, weights[limit])
    rest = Terms(
        np.full(others.sum(), count), pairs.contingency[others], pairs.limit[others], weights[pairs.limit[others]]
    )
    depth, with_std = np.ones(len(prepared.outages)), np.zeros(len(prepared.outages), bool)
    depth[collapses.contingency], with_std[unlisted.contingency] = collapses.depth, True
    unit_reach = _BLENDED_REACH * reach[: len(prepared.network.generators)]
    found = linearize(point, own.join(rest), count + 1, depth, with_std, voltage_reach, unit_reach)

    of_unlisted, of_collapses = slice(listed.sum(), count - len(collapses)), slice(count - len(collapses), count)
    needed = found.excess[of_unlisted] + point.outage_margin(
        unlisted.contingency, unlisted.limit, found.std[of_unlisted]
    )
    value = np.concatenate([trial.violation[listed], weights[unlisted.limit] * needed, collapse_violation(collapses)])
    value += _CLEARANCE * own.weight
    # A collapse's row is the missing depth: its indicator's gradient, over that indicator's rise with depth.
    scale, stand_in = np.ones(count), point.stand_ins[1][collapses.contingency].view(np.float64)
    by_depth = -(found.by_stand_in[of_collapses] * stand_in).sum(axis=1)
    scale[of_collapses] = COLLAPSE_WEIGHT / np.maximum(by_depth, 0.01 * own.weight[of_collapses])
    limit = np.concatenate([limit[: of_collapses.start], np.full(len(collapses), COLLAPSE)])

    std = np.concatenate([pairs.std[listed], found.std[of_unlisted], np.zeros(len(collapses))])
    found.by_control[:count] += _margin_slopes(point, own, std, found)
    local, leftover = split_locally(point, own, found)
    matters = (value > 0) | np.isin(pair_keys(prepared, contingency, limit), followed_keys)
    matrix = csr_array((local + _largest_entries(prepared, leftover, reach, matters)).multiply(scale[:, None]))
    idle = lookup(pair_keys(prepared, contingency, limit), followed_keys, followed.idle, 0.0)
    table = CutTable(contingency, limit, matrix @ x - value, np.zeros(count), idle)
    within_reach = value + _REACH_USED * scale * (abs(found.by_control[:count]) @ reach) > 0
    cuts = Cuts(table, matrix).take(~np.isnan(found.excess[:count]) & np.isfinite(table.upper) & within_reach)
    if not len(rest):
        return cuts
    row = csr_array((found.by_control[count], layout.controls, [0, len(layout.controls)]), (1, layout.size))
    first, zero = np.zeros(1, np.int64), np.zeros(1)
    return cuts.join(Cuts(CutTable(first, first + REMAINDER, row @ x - trial.counted[others].sum(), zero, zero), row))


def _margin_slopes(point: OperatingPoint, terms: Terms, std: Floats, found: Linearization) -> Floats:
    """[row, control]: how the weighted margin follows the levers, and the outputs of units that can be curtailed."""
    slope, at = np.zeros(len(std)), np.flatnonzero((std > 1e-6) & found.by_variance[terms.row].any(axis=1))
    pair = terms.contingency[at], terms.limit[at]
    rise = point.outage_margin(*pair, 1.01 * std[at]) - point.outage_margin(*pair, std[at])
    slope[at] = rise / (0.02 * std[at] ** 2 * terms.weight[at])
    return np.asarray(slope[:, None] * found.by_variance[terms.row])


def _largest_entries(prepared: Prepared, leftover: Floats, reach: Floats, matters: Flags) -> csr_array:
    """Rows that are unlikely to bind need the least accuracy."""
    effect = abs(leftover) * reach
    most = np.where(matters, max(_ENTRIES_IN_ALL // max(matters.sum(), 1), _FEWEST_ENTRIES), _FEWEST_ENTRIES)
    descending = np.hstack([-np.sort(-effect, axis=1), np.zeros((len(effect), 1))])
    threshold = descending[np.arange(len(effect)), np.minimum(most, effect.shape[1])]
    keep = effect > np.maximum(threshold, 1e-7)[:, None]
    row, control = np.nonzero(keep)
    shape = (len(effect), prepared.layout.size)
    return coo_array((leftover[keep], (row, prepared.layout.controls[control])), shape).tocsr()
