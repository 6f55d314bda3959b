"""From what the screen lists to true risks.

Many pairs respond alike: a limit after every far outage, or all units' outputs in one state. Those whose deviations and
bends agree share the lines of the one that is nearest to its limit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, Table, rank_within
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.quantities import Screen
from scopf_daemon.risk.curves import curve_risks, distance_at
from scopf_daemon.risk.policy import BREACH_RATIO, NEGLIGIBLE_EXCESS
from scopf_daemon.risk.weighting import POWER
from scopf_daemon.security.limits import ACTIVE
from scopf_daemon.security.nonlinear.lines import Targets, trace_targets
from scopf_daemon.security.nonlinear.nose import find_noses
from scopf_daemon.security.nonlinear.scenarios import SolvedStates, StateFamily
from scopf_daemon.security.nonlinear.screen import STRESS_POINTS, stress_states, widened
from scopf_daemon.security.nonlinear.worst_case import raise_to_worst_case
from scopf_daemon.security.pairs import Pairs, TailPoints, no_tail_points

_CERTAIN_STD = 1e-7  # p.u.
_DEEP = 4.0  # widened deviations past its limit, from where a pair's risk is its excess whatever the errors do
_BEND_BIN, _STD_BIN = 0.015, 0.1  # of the widened deviation, and of its logarithm
_OWN_LINES = 2  # of each limit, the worst pairs share no other's
# Past this many lines times buses, a state whose collapse is this many times over its budget has only its worst pairs
# traced. It is a breach in any case, and so near the nose nearly all its limits are in doubt.
_MOST_BUS_LINES, _FAR_OVER, _LINES_IN_COLLAPSE = 100_000, 5.0, 4
_BUSES_AT_ONCE = 400_000  # over the states that are held in memory together


@dataclass(frozen=True, eq=False)
class Hits(Table):
    """What the screen lists. A state that may collapse is listed with that limit."""

    contingency: Indices
    limit: Indices
    excess: Floats
    std: Floats
    score: Floats  # positive where the pair may be over its budget
    bend: Floats  # [pair, stress point], positive where it harms
    weakest: Indices  # the state's least certain voltage, as a quantity

    @classmethod
    def none(cls) -> "Hits":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(whole, whole, real, real, real, np.zeros((0, len(STRESS_POINTS))), whole)


def linear_hits(batch: Batch, chosen: Indices, screen: Screen, record: Floats) -> Hits:
    """After `Batch.read`. See `find_hits` for the record."""
    lane, limit, numbers = batch.find_hits(screen, record, len(chosen))
    return Hits(chosen[lane], limit, *numbers.T, np.zeros((len(lane), len(STRESS_POINTS))), lane)


def stressed_hits(family: StateFamily, batch: Batch, chosen: Indices, screen: Screen, record: Floats) -> Hits:
    """As `linear_hits`, with deviations that the stress points have widened."""
    limits, readings, stress = family.limits, batch.readings, stress_states(batch, family.space, family.radius)
    std = np.sqrt(np.maximum(readings.variance, 0.0))
    readings.variance[:] = widened(std, abs(stress.bend).max(axis=0)) ** 2
    lane, limit, numbers = batch.find_hits(screen, record, len(chosen))
    quantity, at_risk = limits.quantity[limit], np.flatnonzero(stress.may_collapse[: len(chosen)])
    weakest = readings.voltages + readings.variance[limits.voltage_quantities].argmax(axis=0)
    bend = stress.bend[:, quantity, lane].T * limits.sign[limit, None]
    hits = Hits(chosen[lane], limit, numbers[:, 0], std[quantity, lane], numbers[:, 2], bend, weakest[lane])
    ones, no_bend = np.ones(len(at_risk)), np.zeros((len(at_risk), len(STRESS_POINTS)))
    return hits.join(Hits(chosen[at_risk], 0 * at_risk + limits.collapse, -ones, ones, ones, no_bend, weakest[at_risk]))


def true_risks(
    family: StateFamily, hits: Hits, allowed: Floats, should_stop: Callable[[], bool] = lambda: False
) -> tuple[Pairs, TailPoints, Indices]:
    """The listed pairs, less the collapses that were not found; and the contingencies left unfinished by a stop.

    `allowed` is each pair's budget, or the risk that it may have in place of that.
    """
    limits, terms = family.limits, family.terms
    pairs = Pairs.linearised(limits, terms, hits.contingency, hits.limit, hits.excess.copy(), hits.std, allowed)
    wide, is_collapse = widened(hits.std, hits.bend.max(axis=1)), hits.limit == limits.collapse
    is_open = (wide > _CERTAIN_STD) & (hits.excess < _DEEP * wide) & ~is_collapse
    is_open[is_open] = limits.risk(terms, hits.limit[is_open], hits.excess[is_open], wide[is_open]) > allowed[is_open]
    points, keep, size = (
        no_tail_points(family.space.size),
        ~is_collapse,
        max(_BUSES_AT_ONCE // len(family.start.stuck), 1),
    )
    solved = lru_cache(maxsize=1)(lambda key: SolvedStates(family, np.array(key)))
    leader = _leaders(family, hits, is_open, wide, allowed)
    # Small grids have all their states solved once, for the noses and the lines together.
    every = np.unique(hits.contingency[is_collapse | (leader == np.arange(len(hits)))])

    def in_groups(contingencies: Indices) -> Iterator[tuple[Flags, SolvedStates | None]]:
        """The hits whose own state is in each group. After a stop, all that are left, with no states."""
        contingencies = (
            every
            if len(every) <= size and np.isin(contingencies, every).all() and len(contingencies)
            else contingencies
        )
        for first in range(0, len(contingencies), size):
            group = contingencies[first : None if (is_stopped := should_stop()) else first + size]
            yield np.isin(hits.contingency, group), None if is_stopped else solved(tuple(group.tolist()))

    for here, states in in_groups(np.unique(hits.contingency[is_collapse])):
        if states is None:
            return pairs.take(keep), points, np.unique(hits.contingency[is_open | (here & is_collapse)])
        if len(at := np.flatnonzero(here & is_collapse)):
            noses = find_noses(states, states.rows_of(hits.contingency[at]), hits.weakest[at], allowed[at])
            keep[at := at[noses.found]] = True
            found = _collapses(family, pairs.take(at), noses.probability, allowed[at])
            points = _enter(pairs, at, points, found, noses.points)
    if len(np.unique(leader)) * len(family.start.stuck) > _MOST_BUS_LINES:
        is_lost = keep & is_collapse & (pairs.risk > _FAR_OVER * terms.budget[limits.collapse])
        # A contingency may have a budget of its own, unless it only repeats a collapse of the intact grid.
        is_lost &= (pairs.risk > BREACH_RATIO * allowed) | family.is_collapsing
        rank = rank_within(
            hits.contingency, np.where(is_open, (hits.excess + pairs.margin) / np.maximum(wide, _CERTAIN_STD), -np.inf)
        )
        is_open &= ~np.isin(hits.contingency, hits.contingency[is_lost]) | (rank < _LINES_IN_COLLAPSE)
        leader = _leaders(family, hits, is_open, wide, allowed)
    for here, states in in_groups(np.unique(hits.contingency[leader[is_open]])):
        at = np.flatnonzero(is_open & here[leader])
        if states is None:
            return pairs.take(keep), points, np.unique(hits.contingency[at])
        if len(at):
            points = _enter(pairs, at, points, *_traced(states, hits, pairs.take(at), at, leader[at], wide, allowed))
    return pairs.take(keep), points, every[:0]


def _leaders(family: StateFamily, hits: Hits, is_open: Flags, wide: Floats, allowed: Floats) -> Indices:
    """For each open pair, the one whose lines it takes; -1 for the others."""
    limits, leader, at = family.limits, np.full(len(hits), -1), np.flatnonzero(is_open)
    hits, wide, allowed = hits.take(at), wide[at], allowed[at]
    of_unit: Flags = (limits.kind[hits.limit] == ACTIVE) & (hits.limit < limits.group["reserve"].start)
    kin = np.where(of_unit, -1 - (limits.sign[hits.limit] > 0) - 2 * (hits.contingency + 1), hits.limit)
    need = (hits.excess + limits.margin(family.terms, hits.limit, wide, allowed)) / wide
    own = np.where((rank_within(kin, need) < _OWN_LINES) & ~of_unit, np.arange(len(hits)), -1)
    shape = np.column_stack([hits.bend / wide[:, None] / _BEND_BIN, np.log(wide) * ~of_unit / _STD_BIN])
    cell = np.unique(np.column_stack([kin, np.round(shape).astype(np.int64)]), axis=0, return_inverse=True)[1].ravel()
    nearest = np.flatnonzero(rank_within(cell, need) == 0)
    leader[at] = at[np.where(own >= 0, own, nearest[np.argsort(cell[nearest])][cell])]
    return leader


def _traced(
    states: SolvedStates, hits: Hits, pairs: Pairs, at: Indices, leader: Indices, wide: Floats, allowed: Floats
) -> tuple[Pairs, TailPoints]:
    """`pairs` are the linearised rows `at` of the hits."""
    limits, power = states.family.limits, POWER[states.family.limits.weighting]
    weight, (leaders, target) = states.family.terms.scale[hits.limit] ** power, np.unique(leader, return_inverse=True)
    led, excess, allowed = hits.take(leaders), hits.excess - NEGLIGIBLE_EXCESS, allowed / weight
    places = states.rows_of(led.contingency), limits.quantity[led.limit], limits.sign[led.limit]
    targets = Targets(
        *places, excess[leaders], wide[leaders], led.bend, limits.kind[led.limit] == ACTIVE, allowed[leaders]
    )
    scale = wide[at] / wide[leader]
    if limits.tails.name == "worst_case":
        return raise_to_worst_case(states, targets, pairs, target, scale, allowed[at])
    curves, extended, which, points = trace_targets(states, targets)
    moments, fall = curve_risks(curves, which[target], excess[at], scale, allowed[at], power)
    if (curves.mass != extended.mass).any():
        fall = curve_risks(extended, which[target], excess[at], scale, allowed[at], power)[1]
    risk, margin = moments[:, power] * weight[at], fall - excess[at]
    return replace(
        pairs, risk=risk, probability=moments[:, 0], mean_violation=moments[:, 1], margin=margin, tail=target
    ), points


def _collapses(family: StateFamily, pairs: Pairs, probability: Floats, allowed: Floats) -> Pairs:
    distance, margin = (distance_at(family.limits.tails, chance) for chance in (probability, allowed))
    changed = {"risk": probability, "probability": probability, "mean_violation": 0 * probability}
    return replace(pairs, excess=-distance, margin=margin, tail=np.arange(len(pairs)), **changed)


def _enter(pairs: Pairs, at: Indices, points: TailPoints, found: Pairs, more: TailPoints) -> TailPoints:
    """Overwrite these rows of the pairs, and return the tail points of all."""
    found = replace(found, tail=np.where(found.tail >= 0, found.tail + len(points), found.tail))
    for column in fields(Pairs):
        getattr(pairs, column.name)[at] = getattr(found, column.name)
    return points.join(more)
