"""The binding pairs of a solution, with their shadow prices."""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import lookup, rank_within
from scopf_daemon.optimize.search.cuts import BINDING, CORRECTIVE, Cuts
from scopf_daemon.optimize.search.candidate import Trial
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.linearization import Terms, linearize
from scopf_daemon.security.report import describe_pairs
from scopf_daemon.security.result import PairResult
from scopf_daemon.security.pairs import Pairs


def binding_pairs(trial: Trial, cuts: Cuts, price: float) -> tuple[PairResult, ...]:
    """`cuts` are those of the programme that gave the trial, and `price` is the unit of its multipliers."""
    point, prepared, on_limit = trial.point, trial.point.prepared, trial.answer.on_limit
    limits = prepared.limits
    force = np.bincount(limits.twin, on_limit)[limits.twin]
    units = prepared.network.generators
    for side in ("pmax", "pmin"):  # a unit with no range has no choice for a limit to bind
        force[limits.group[side]] *= units.p_max > units.p_min
    intact = np.flatnonzero((force > BINDING) & (rank_within(limits.twin, on_limit) == 0))

    keys = cuts.keys(prepared)
    on_pair = cuts.force(prepared, keys)
    chosen = (on_pair > BINDING) & cuts.leading(prepared)
    rows, on_pair = cuts.table.take(chosen), on_pair[chosen]
    swept, count = trial.pairs, len(rows)
    at = lookup(keys[chosen], trial.keys, np.arange(float(len(swept))), -1).astype(np.int64)
    unseen = rows.take(at < 0)  # inside their budgets, so the sweep did not list them
    everywhere = np.ones(len(prepared.outages))
    terms = Terms(np.arange(len(unseen)), unseen.contingency, unseen.limit, np.ones(len(unseen)))
    after_outage = swept.take(at[at >= 0])
    if len(unseen):
        found = linearize(point, terms, count, everywhere, everywhere > 0)
        after_outage = after_outage.join(Pairs(unseen.contingency, unseen.limit, found.excess, found.std))
    on_outage = np.r_[on_pair[at >= 0], on_pair[at < 0]] * violation_weights(limits, limits.outage)[after_outage.limit]
    pairs = intact_pairs(point, intact).join(after_outage)
    exists = np.isfinite(pairs.excess)
    described = describe_pairs(prepared, pairs.take(exists), price * np.r_[force[intact], on_outage][exists])
    return tuple(sorted(described + _after_action(trial, cuts, price), key=lambda pair: -(pair.shadow_price or 0)))


def _after_action(trial: Trial, cuts: Cuts, price: float) -> tuple[PairResult, ...]:
    """The limits that bind because corrective action can do no more."""
    if (found := trial.corrections) is None:
        return ()
    rows = cuts.table.take(cuts.table.limit == CORRECTIVE)
    force = lookup(found.terms.contingency, rows.contingency, rows.multiplier, 0.0)
    terms, force = found.terms.take(force > BINDING), force[force > BINDING]
    if not len(terms):
        return ()
    everywhere = np.ones(len(trial.point.prepared.outages))
    there = linearize(found.point, replace(terms, row=np.arange(len(terms))), len(terms), everywhere, everywhere > 0)
    pairs, exists = Pairs(terms.contingency, terms.limit, there.excess, there.std), np.isfinite(there.excess)
    return describe_pairs(found.point.prepared, pairs.take(exists), (price * force * terms.weight)[exists])
