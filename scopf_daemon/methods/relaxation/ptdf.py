"""Margins from the DC power flow, on the units' outputs and on the active part of each flow."""

import cvxpy as cp
import numpy as np

from scopf_daemon.methods.dc_grid import DcGrid, DcState
from scopf_daemon.methods.error_sets import ErrorSet
from scopf_daemon.methods.relaxation.state import Constraints, State
from scopf_daemon.security.pairs import INTACT_STATE


def ptdf_margins(state: State, errors: ErrorSet) -> Constraints:
    prepared, group = state.prepared, state.prepared.limits.group
    linear, every = DcState(DcGrid(prepared, errors), INTACT_STATE), np.arange(len(prepared.limits))
    above, below = (linear.lines(every[group[side]]).margin for side in ("pmax", "pmin"))
    (lowest, highest), at = state.ranges()["p"], np.flatnonzero(above + below > 0)
    constraints: Constraints = (
        [state.p[at] <= (highest - above)[at], state.p[at] >= (lowest + below)[at]] if len(at) else []
    )
    if not len(state.rated):
        return constraints
    branches, rating = prepared.network.branches, prepared.limits.intact.bound[state.rated]
    inward, outward = (
        linear.lines(ends).margin for ends in (state.rated, (state.rated + len(branches)) % (2 * len(branches)))
    )
    worst, measure = cp.Variable(len(rating)), prepared.problem.rules.flow_limit
    constraints += [worst >= state.flow_p + inward, worst >= outward - state.flow_p]
    if measure == "active":
        return [*constraints, worst <= rating]
    if measure == "apparent":
        return [*constraints, cp.SOC(cp.Constant(rating), cp.vstack([worst, state.flow_q]))]
    squared = state.squared_voltage[branches.near_bus[state.rated]]  # P^2 + Q^2 <= (rating * v)^2, as a rotated cone
    parts = [cp.multiply(2 / rating, worst), cp.multiply(2 / rating, state.flow_q), squared - 1]
    return [*constraints, cp.SOC(squared + 1, cp.vstack(parts))]
