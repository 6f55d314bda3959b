"""From what the screen lists to true risks.

Many pairs respond alike: a limit after every far outage, or all units' outputs in one state. Those whose deviations and
bends agree share the lines of the one that is nearest to its limit.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, rank_within
from scopf_daemon.risk.curves import curve_risks, distance_at
from scopf_daemon.risk.policy import BREACH_RATIO, NEGLIGIBLE_EXCESS
from scopf_daemon.risk.weighting import POWER
from scopf_daemon.security.limits import ACTIVE
from scopf_daemon.security.nonlinear.hits import Hits
from scopf_daemon.security.nonlinear.lines import Targets, trace_targets
from scopf_daemon.security.nonlinear.nose import find_noses
from scopf_daemon.security.nonlinear.scenarios import SolvedStates, StateFamily
from scopf_daemon.security.nonlinear.screen import widened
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


def true_risks(
    family: StateFamily, hits: Hits, allowed: Floats, should_stop: Callable[[], bool] = lambda: False
) -> tuple[Pairs, TailPoints, Indices]:
    """The listed pairs, less the collapses that were not found; and the contingencies left unfinished by a stop.

    `allowed` is each pair's budget, or the risk that it may have in place of that.
    """
    tracer = _Tracer(family, hits, allowed, should_stop)
    tracer.find_collapses()
    tracer.trace_pairs()
    return tracer.pairs.take(tracer.is_kept), tracer.points, np.unique(hits.contingency[tracer.is_pending])


class _Tracer:
    """Starts from the linearised pairs, and overwrites those that it works out."""

    def __init__(self, family: StateFamily, hits: Hits, allowed: Floats, should_stop: Callable[[], bool]) -> None:
        self._family, self._hits, self._allowed, self._should_stop = family, hits, allowed, should_stop
        limits, terms, excess = family.limits, family.terms, hits.excess
        self.pairs = Pairs.linearised(limits, terms, hits.contingency, hits.limit, excess.copy(), hits.std, allowed)
        self.points = no_tail_points(family.space.size)
        self._wide, self._is_collapse = widened(hits.std, hits.bend.max(axis=1)), hits.limit == limits.collapse
        is_open = (self._wide > _CERTAIN_STD) & (excess < _DEEP * self._wide) & ~self._is_collapse
        is_open[is_open] = (
            limits.risk(terms, hits.limit[is_open], excess[is_open], self._wide[is_open]) > allowed[is_open]
        )
        self._leader = self._leaders(is_open)
        self.is_kept, self.is_pending = ~self._is_collapse, is_open | self._is_collapse
        self._at_once = max(_BUSES_AT_ONCE // len(family.start.stuck), 1)
        self._states: SolvedStates | None = None

    def find_collapses(self) -> None:
        hits, limits = self._hits, self._family.limits
        for at, states in self._in_groups(self._is_collapse, hits.contingency):
            noses = find_noses(states, states.rows_of(hits.contingency[at]), hits.place[at], self._allowed[at])
            self.is_kept[at := at[noses.found]] = True
            distance, margin = (distance_at(limits.tails, chance) for chance in (noses.probability, self._allowed[at]))
            state, chance = (hits.contingency[at], hits.limit[at]), noses.probability
            found = Pairs(*state, -distance, np.ones(len(at)), chance, chance, 0 * chance, margin, np.arange(len(at)))
            self._enter(at, found, noses.points)

    def trace_pairs(self) -> None:
        if len(np.unique(self._leader)) * len(self._family.start.stuck) > _MOST_BUS_LINES:
            is_spared = self._are_lost_in_any_case()
            self._leader, self.is_pending = (
                self._leaders((self._leader >= 0) & ~is_spared),
                self.is_pending & ~is_spared,
            )
        for at, states in self._in_groups(self._leader >= 0, self._hits.contingency[self._leader]):
            self._enter(at, *self._traced(states, at))

    def _in_groups(self, chosen: Flags, state: Indices) -> Iterator[tuple[Indices, SolvedStates]]:
        """The chosen hits by groups of these states of theirs, until a stop."""
        states = np.unique(state[chosen])
        for first in range(0, len(states), self._at_once):
            if self._should_stop():
                return
            at = np.flatnonzero(chosen & np.isin(state, group := states[first : first + self._at_once]))
            if self._states is None or self._states.rows_of(group).min() < 0:
                # Where all fit, they are solved once, for the noses and the lines together.
                every = np.union1d(states, self._hits.contingency[self._leader[self._leader >= 0]])
                self._states = SolvedStates(self._family, every if len(every) <= self._at_once else group)
            yield at, self._states
            self.is_pending[at] = False

    def _leaders(self, is_open: Flags) -> Indices:
        """For each open pair, the one whose lines it takes; -1 for the others."""
        limits, leader, at = self._family.limits, np.full(len(is_open), -1), np.flatnonzero(is_open)
        hits, wide = self._hits.take(at), self._wide[at]
        of_unit = (limits.kind[hits.limit] == ACTIVE) & (hits.limit < limits.group["reserve"].start)
        kin = np.where(of_unit, -1 - (limits.sign[hits.limit] > 0) - 2 * (hits.contingency + 1), hits.limit)
        need = (hits.excess + limits.margin(self._family.terms, hits.limit, wide, self._allowed[at])) / wide
        shape = np.column_stack([hits.bend / wide[:, None] / _BEND_BIN, np.log(wide) * ~of_unit / _STD_BIN])
        cells = np.column_stack([kin, np.round(shape).astype(np.int64)])
        cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
        nearest = np.flatnonzero(rank_within(cell, need) == 0)
        has_own = (rank_within(kin, need) < _OWN_LINES) & ~of_unit
        leader[at] = np.where(has_own, at, at[nearest[np.argsort(cell[nearest])][cell]])
        return leader

    def _are_lost_in_any_case(self) -> Flags:
        """All but the worst open pairs of the states that collapse far too often."""
        family, hits, pairs, is_open = self._family, self._hits, self.pairs, self._leader >= 0
        collapses = self.is_kept & self._is_collapse
        collapses &= pairs.risk > _FAR_OVER * family.terms.budget[family.limits.collapse]
        # A contingency may have a wider budget of its own, but one that repeats the intact grid's collapse has not.
        collapses &= (pairs.risk > BREACH_RATIO * self._allowed) | family.is_collapsing
        need = np.where(is_open, (hits.excess + pairs.margin) / np.maximum(self._wide, _CERTAIN_STD), -np.inf)
        is_lesser = rank_within(hits.contingency, need) >= _LINES_IN_COLLAPSE
        return np.asarray(is_open & is_lesser & np.isin(hits.contingency, hits.contingency[collapses]))

    def _traced(self, states: SolvedStates, at: Indices) -> tuple[Pairs, TailPoints]:
        limits, hits, wide, pairs = self._family.limits, self._hits, self._wide, self.pairs.take(at)
        power, (leaders, target) = POWER[limits.weighting], np.unique(self._leader[at], return_inverse=True)
        weight, led = self._family.terms.scale[hits.limit] ** power, hits.take(leaders)
        excess, allowed, scale = (
            hits.excess - NEGLIGIBLE_EXCESS,
            self._allowed / weight,
            wide[at] / wide[leaders][target],
        )
        places = states.rows_of(led.contingency), limits.quantity[led.limit], limits.sign[led.limit]
        is_active = limits.kind[led.limit] == ACTIVE
        targets = Targets(*places, excess[leaders], wide[leaders], led.bend, is_active, allowed[leaders])
        if limits.tails.name == "worst_case":
            return raise_to_worst_case(states, targets, pairs, target, scale, allowed[at])
        curves, extended, which, points = trace_targets(states, targets)
        moments, fall = curve_risks(curves, which[target], excess[at], scale, allowed[at], power)
        if (curves.mass != extended.mass).any():
            fall = curve_risks(extended, which[target], excess[at], scale, allowed[at], power)[1]
        risk, margin, (chance, size, _) = moments[:, power] * weight[at], fall - excess[at], moments.T
        return replace(pairs, risk=risk, probability=chance, mean_violation=size, margin=margin, tail=target), points

    def _enter(self, at: Indices, found: Pairs, points: TailPoints) -> None:
        self.pairs.overwrite(
            at, replace(found, tail=np.where(found.tail >= 0, found.tail + len(self.points), found.tail))
        )
        self.points = self.points.join(points)
