"""The binding pairs of a solution, with their shadow prices."""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import lookup, rank_within
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.cuts import CORRECTIVE, Cuts, pair_keys
from scopf_daemon.optimize.search.parameters import PARAMETERS
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.linearization import Terms, linearize
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pair_results import describe_pairs
from scopf_daemon.security.pairs import Pairs
from scopf_daemon.security.result import PairResult


def binding_pairs(candidate: Candidate, cuts: Cuts, price: float) -> tuple[PairResult, ...]:
    """`cuts` are those of the programme that gave the candidate, and `price` is the unit of its multipliers."""
    point, prepared, on_limit = candidate.point, candidate.point.prepared, candidate.answer.on_limit
    limits = prepared.limits
    force = np.bincount(limits.twin, on_limit)[limits.twin]
    units = prepared.network.generators
    for side in ("pmax", "pmin"):  # a unit with no range has no choice for a limit to bind
        force[limits.group[side]] *= units.p_max > units.p_min
    intact = np.flatnonzero((force > PARAMETERS.binding) & (rank_within(limits.twin, on_limit) == 0))

    weight, on_pair = violation_weights(limits, limits.outage), cuts.force(prepared, candidate.keys)
    binds = on_pair * candidate.is_worse > PARAMETERS.binding
    # The sweep lists no pair that is just inside its budget, unless it is its limit's nearest.
    is_unseen = (
        cuts.leading(prepared)
        & (cuts.table.multiplier > PARAMETERS.binding)
        & ~np.isin(cuts.keys(prepared), candidate.keys)
    )
    unseen = cuts.table.take(is_unseen & (cuts.table.limit != limits.collapse))
    terms = Terms(np.arange(len(unseen)), unseen.contingency, unseen.limit, np.ones(len(unseen)))
    on_unseen = cuts.force(prepared, pair_keys(prepared, unseen.contingency, unseen.limit))
    on_outage = np.r_[(on_pair * weight[candidate.pairs.limit])[binds], on_unseen * weight[unseen.limit]]
    pairs = point.intact.take(intact).join(candidate.pairs.take(binds), _linearised(point, terms))
    exists = np.isfinite(pairs.excess)
    described = describe_pairs(prepared, pairs.take(exists), price * np.r_[force[intact], on_outage][exists])
    return tuple(sorted(described + _after_action(candidate, cuts, price), key=lambda pair: -(pair.shadow_price or 0)))


def _after_action(candidate: Candidate, cuts: Cuts, price: float) -> tuple[PairResult, ...]:
    """The limits that bind because corrective action can do no more."""
    if (found := candidate.corrections) is None:
        return ()
    rows = cuts.table.take(cuts.table.limit == CORRECTIVE)
    force = lookup(found.terms.contingency, rows.contingency, rows.multiplier, 0.0)
    terms, force = found.terms.take(force > PARAMETERS.binding), force[force > PARAMETERS.binding]
    if not len(terms):
        return ()
    pairs = _linearised(found.point, replace(terms, row=np.arange(len(terms))))
    keys, swept = (pair_keys(found.point.prepared, one.contingency, one.limit) for one in (pairs, found.traced))
    at = lookup(keys, swept, np.arange(float(len(swept))), -1).astype(np.int64)
    pairs = pairs.join(found.traced).take(np.where(at >= 0, len(pairs) + at, np.arange(len(pairs))))
    exists = np.isfinite(pairs.excess)
    return describe_pairs(found.point.prepared, pairs.take(exists), (price * force * terms.weight)[exists])


def _linearised(point: OperatingPoint, terms: Terms) -> Pairs:
    limits, everywhere = point.prepared.limits, np.ones(len(point.prepared.outages))
    found, state = linearize(point, terms, len(terms), everywhere, everywhere > 0), (terms.contingency, terms.limit)
    return Pairs.linearised(limits, limits.outage, *state, found.excess, found.std, point.allowed_risk(*state))
