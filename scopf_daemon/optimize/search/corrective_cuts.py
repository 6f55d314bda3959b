"""Rows that keep the set points where each contingency's corrective action is enough."""

import numpy as np
from scipy.sparse import coo_array

from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.cuts import CORRECTIVE, Cuts, CutTable
from scopf_daemon.security.action_programme import AMPLE_ROOM
from scopf_daemon.security.linearization import linearize


def corrective_cuts(candidate: Candidate, smoothing: float = 0.0) -> Cuts:
    """A row is the worst violation that the best action leaves, with the slope that the action's duals give it."""
    prepared, found = candidate.point.prepared, candidate.corrections
    if found is None or not len(found.terms):
        return Cuts.none(prepared.layout.size)
    least = found.least.copy()
    least[np.isin(found.contingency, candidate.uncorrected[0])] = candidate.uncorrected[1]
    tight = np.flatnonzero((least > 1e-6 - AMPLE_ROOM) & np.isin(np.arange(len(least)), found.terms.row))
    tight = tight[np.argsort(-least[tight], kind="stable")[: candidate.parameters.most_corrective_cuts]]
    if not len(tight):
        return Cuts.none(prepared.layout.size)
    terms, outages = found.terms.take(np.isin(found.terms.row, tight)), len(prepared.outages)
    slopes = linearize(found.point, terms, len(least), np.ones(outages), np.zeros(outages, bool), smoothing).by_control[
        tight
    ]
    slopes[:, : found.by_p.shape[1]] += found.by_p[tight]
    row, control = np.nonzero(abs(slopes) > 1e-7)
    shape = (len(tight), prepared.layout.size)
    matrix = coo_array((slopes[row, control], (row, prepared.layout.controls[control])), shape).tocsr()
    upper, zeros = (
        matrix @ candidate.variables - least[tight] - candidate.parameters.corrective_clearance,
        np.zeros(len(tight)),
    )
    return Cuts(CutTable(found.contingency[tight], np.full(len(tight), CORRECTIVE), upper, zeros, zeros, zeros), matrix)
