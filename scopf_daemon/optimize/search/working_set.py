"""Which outages the rounds assess. A full sweep confirms the others, and extends the set."""

import numpy as np

from scopf_daemon.grid.arrays import Flags, rank_within
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.security.limits import violation_weights


def critical_outages(candidate: Candidate) -> Flags:
    """By contingency: the worst few of each violated limit, the nearest of each near one, and all that need care."""
    parameters, pairs, prepared = candidate.parameters, candidate.pairs, candidate.point.prepared
    limits, violation = prepared.limits, np.where(candidate.is_worse, candidate.violation, -np.inf)
    rank, weight = (
        rank_within(limits.twin[pairs.limit], violation),
        violation_weights(limits, limits.outage)[pairs.limit],
    )
    is_near = violation + parameters.near_violation + parameters.near_deviations * weight * pairs.std > 0
    most = np.where((pairs.tail >= 0) | candidate.is_unmet, parameters.outages_per_limit, 1)
    is_worst = rank < most + parameters.further_collapses * (pairs.limit == limits.collapse)
    critical = np.zeros(len(prepared.outages), bool)
    critical[pairs.contingency[is_near & is_worst & (pairs.contingency >= 0)]] = True
    critical[candidate.unsolved] = True
    if candidate.corrections is not None:
        critical[candidate.corrections.contingency] = True
    return critical
