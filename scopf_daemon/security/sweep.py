"""The N-1 sweep: a power flow for every contingency, and the exact risk of every pair that could matter."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, rank_within
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.risk.policy import BREACH_RATIO
from scopf_daemon.risk.weighting import STEEPEST_MARGIN_SLOPE
from scopf_daemon.security.limits import FLOW, limit_screen
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.near_limits import near_distance_after_outage
from scopf_daemon.security.nonlinear.hits import Hits, linear_hits, stressed_hits
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import Pairs, TailPoints
from scopf_daemon.security.spread import spread
from scopf_daemon.security.workers import DIVERGED, NOT_EVALUATED, SOLVED, Plan, Visitor

_NEAR_PER_UNIT = np.array([0.1, 0.015, 0.1, 0.1, 0.0])  # by kind; for flows, of the rating
_LISTED_NEAR = 0.2  # of that

_Found = tuple[Hits, Hits | None]  # what may be over its budget, and what the N-1 table lists


@dataclass(frozen=True, eq=False)
class Sweep:
    outcome: Indices  # by contingency
    pairs: Pairs  # all that may be over their budgets and, for each limit, the nearest of the rest if it is near
    tail_points: TailPoints
    is_breach: Flags  # only a branch's worse end is one
    near: Hits  # for the N-1 table, from a sweep of all contingencies


def _line_above_margins(point: OperatingPoint) -> Floats:
    """A margin is convex in the deviation, so where its slope has no handy bound, a chord lies above it."""
    limits, std = point.prepared.limits, point.intact.std
    every, strictest = np.arange(len(limits)), np.full(len(limits), point.prepared.budget_factor.argmin())
    margin = point.outage_margin(strictest, every, std)
    if limits.tails.name == "normal":
        return np.array(np.broadcast_arrays(margin, std, STEEPEST_MARGIN_SLOPE, np.inf))
    widest = 4 * std + 1 / limits.outage.unit
    if limits.tails.name == "worst_case" and limits.weighting == "quadratic":  # the variance alone can be a breach
        widest = (
            np.sqrt(np.maximum(point.prepared.outage_budget(strictest, every), point.tolerated_risk))
            / limits.outage.scale
        )
    rise = np.subtract(
        point.outage_margin(strictest, every, widest), margin, out=np.zeros(len(std)), where=np.isfinite(margin)
    )
    return np.array([margin, std, np.maximum(rise, 0) / np.maximum(widest - std, 1e-12), widest])


def sweep_contingencies(
    point: OperatingPoint, monitor: Monitor, among: Indices | None = None, with_near: bool = False
) -> Sweep:
    """A sweep among some contingencies stays on this machine, and shows no progress. It may list all near pairs."""
    outcome = np.full(len(point.prepared.outages), NOT_EVALUATED)
    if not len(outcome if among is None else among):
        return _collect(point, outcome, [], monitor)
    recipe = partial(_plan, with_near=with_near, with_table=among is None)
    plan = recipe(point)
    if among is None:
        outcome[plan.items], found = spread(point, plan, recipe, monitor, "contingencies")
    else:
        plan = replace(plan, items=plan.items[np.isin(plan.items, among)])
        outcome[plan.items], found = plan.solve(monitor)
    return _collect(point, outcome, found, monitor)


def _plan(point: OperatingPoint, with_near: bool = False, with_table: bool = False) -> Plan[_Found]:
    limits, family = point.prepared.limits, None if point.space is None else point.family(False)
    screen = limit_screen(limits, limits.outage, _line_above_margins(point))
    near = _NEAR_PER_UNIT[limits.kind] * np.where(limits.kind == FLOW, limits.outage.bound, 1.0) + 2 * point.intact.std
    screen = screen._replace(margin=screen.margin + limits.outage.headroom[screen.limit])
    if with_near:
        screen = screen._replace(margin=screen.margin + _LISTED_NEAR * near[screen.limit])

    table = None
    if with_table and (loading := point.prepared.problem.table_loading) is not None:
        line = np.broadcast_arrays(near_distance_after_outage(point, loading), 0.0, 0.0, np.inf)
        table = limit_screen(limits, limits.outage, np.array(line))

    def new_visitor() -> Visitor[_Found]:
        record = -near[screen.limit]

        def visit(batch: Batch, chosen: Indices, _: Flags) -> _Found:
            batch.read(point.sources)
            listed = None if table is None else linear_hits(batch, chosen, table, np.zeros(len(table.limit)))
            if family is None:
                return linear_hits(batch, chosen, screen, record), listed
            return stressed_hits(family, batch, chosen, screen, record), listed

        return visit

    # Outages of like size take a like number of steps, so they waste least side by side.
    by_size = np.argsort(-abs(point.stand_ins[1][:, 0]), kind="stable")
    return Plan(point.workers, by_size, point.take_out, new_visitor, point.shared, point.start)


def _collect(point: OperatingPoint, outcome: Indices, found: list[_Found], monitor: Monitor) -> Sweep:
    limits, hits = point.prepared.limits, Hits.none().join(*(one for one, _ in found))
    # A state whose deviations cannot be computed sits on a singularity.
    outcome[hits.contingency[~np.isfinite(hits.score)]] = DIVERGED
    is_listed = (hits.score > 0) | (rank_within(hits.limit, hits.score) == 0)
    hits = hits.take((outcome[hits.contingency] == SOLVED) & is_listed)
    allowed = point.allowed_risk(hits.contingency, hits.limit)
    pairs, points, unfinished = point.risks(False, hits, allowed, monitor.should_stop)
    outcome[unfinished], outcome[pairs.contingency[np.isnan(pairs.risk)]] = NOT_EVALUATED, DIVERGED
    pairs = pairs.take(outcome[pairs.contingency] == SOLVED)
    budget = point.prepared.outage_budget(pairs.contingency, pairs.limit)
    over = pairs.risk > np.maximum(BREACH_RATIO * budget, point.tolerated_risk[pairs.limit])
    is_breach, key = np.zeros(len(pairs), bool), pairs.contingency * len(limits) + limits.twin[pairs.limit]
    is_breach[over] = rank_within(key[over], pairs.risk[over]) == 0
    near = Hits.none().join(*(one for _, one in found if one is not None))
    return Sweep(outcome, pairs, points, is_breach, near.take(outcome[near.contingency] == SOLVED))
