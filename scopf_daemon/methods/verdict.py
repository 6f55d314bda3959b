"""From a method's proposal to a result. The same AC assessment gives every method's risks and status."""

import math
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import lookup, positions, rank_within, scatter
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.methods.proposal import Proposal
from scopf_daemon.optimize.attempts import Solution
from scopf_daemon.optimize.moves import with_moves
from scopf_daemon.optimize.search.base_case import without_load
from scopf_daemon.optimize.search.cuts import pair_keys
from scopf_daemon.security.assess import assess_point, has_units_stopped
from scopf_daemon.security.close_up import CloseUp
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pair_results import describe_pairs
from scopf_daemon.security.pairs import INTACT_STATE, Pairs
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.report import failed_result
from scopf_daemon.security.result import PairResult, Result, Shed


def chosen_shed(problem: Problem, result: Result) -> tuple[Shed, ...]:
    return tuple(shed for shed in result.shed if shed.bus in problem.network.buses.ids)


def after_shedding(problem: Problem, result: Result) -> Problem:
    network, shed = problem.network, chosen_shed(problem, result)
    size = np.array([one.mw for one in shed]) / network.base_mva
    return without_load(problem, scatter(size, network.bus_rows([one.bus for one in shed]), len(network.buses)))


def judge(problem: Problem, proposal: Proposal, monitor: Monitor) -> Solution:
    searched = proposal.searched
    prepared = Prepared(after_shedding(problem, searched) if searched else problem)
    dispatch = proposal.dispatch and prepared.balance(proposal.dispatch)
    if dispatch is None:
        dispatch = Dispatch.of_case(problem.network)
        reason = proposal.reason or "the intact grid has no AC power flow solution at the method's set points"
        result = failed_result(prepared, dispatch, reason)
    else:
        point = OperatingPoint(prepared, dispatch)
        shed = chosen_shed(problem, searched) if searched else ()
        result = with_moves(assess_point(point, monitor, shed), problem, dispatch)
        if searched and result.status != "failed" and not has_units_stopped(result):
            result = replace(result, buses=searched.buses, binding=_by_the_studys_rules(searched.binding, point))
    result = replace(
        result,
        diagnosis=proposal.diagnosis or (searched.diagnosis if searched else None),
        method=proposal.report,
        bound=proposal.bound,
        notes=result.notes + proposal.notes,
        statistics=replace(
            proposal.statistics, full_sweeps=proposal.statistics.full_sweeps + (result.status != "failed")
        ),
    )
    return Solution(result, dispatch, None)


def without_set_points(result: Result) -> Result:
    return replace(result, cost=math.nan, generators=(), buses=(), links=(), shifters=(), sources=(), moves=())


def _by_the_studys_rules(binding: tuple[PairResult, ...], point: OperatingPoint) -> tuple[PairResult, ...]:
    """The search judged them with its biased margins."""
    prepared, limits = point.prepared, point.prepared.limits
    ids = [limits.id(at) for at in reversed(range(len(limits)))]
    binding = tuple(pair for pair in binding if not pair.limit.startswith("normal_flow:"))
    limit = len(limits) - 1 - positions([pair.limit for pair in binding], ids)
    state = positions([pair.contingency for pair in binding], prepared.problem.contingencies)
    unit = np.where(state == INTACT_STATE, limits.intact.unit[limit], limits.outage.unit[limit])
    price = unit * [pair.shadow_price or 0.0 for pair in binding]
    pairs = Pairs.none().join(*(CloseUp(point, one).pairs for one in np.unique(state).tolist()))
    keys = pair_keys(prepared, pairs.contingency, pairs.limit)
    prices = lookup(keys, pair_keys(prepared, state, limit), price, np.nan)
    binds = ~np.isnan(prices) & (rank_within(keys, pairs.excess + pairs.margin) == 0)
    return describe_pairs(prepared, pairs.take(binds), prices[binds])
