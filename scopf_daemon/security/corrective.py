"""Corrective action: after an outage, the least redispatch that brings flows back within their normal ratings.

Moves are chosen on a linearisation, applied in a full AC power flow, and chosen again until that confirms them. They
must not breach a limit that held straight after the outage.
"""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, positions, rank_within
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS
from scopf_daemon.security.action_programme import choose_moves
from scopf_daemon.security.limits import ACTIVE, violation_weights
from scopf_daemon.security.linearization import Terms, linearize
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import Pairs
from scopf_daemon.security.sweep import Sweep, sweep_contingencies
from scopf_daemon.security.workers import SOLVED

_MOST_TURNS = 8
_AT_ONCE = 64  # contingencies in one programme
_STILL = 1e-6  # p.u.


@dataclass(frozen=True, eq=False)
class Corrections:
    """Of the contingencies that need an action."""

    point: OperatingPoint  # with the normal ratings, and with the actions
    contingency: Indices
    outputs: Floats  # [contingency, unit], after the action
    least: Floats  # the lowest that the worst weighted violation can be brought
    terms: Terms  # that is this weighted sum of violations, with a row for each contingency
    by_p: Floats  # [contingency, unit]: and it follows the set points this much through the units' room
    unmet: Pairs  # that the action leaves short of their margins
    breaches: Pairs  # those of them that are over their budgets
    traced: Pairs  # whose true risks after the action are known, by their worse ends


def sweep_both_stages(
    point: OperatingPoint, monitor: Monitor, among: Indices | None = None, with_near: bool = False
) -> tuple[Sweep, Corrections | None]:
    """No corrections where the problem has no corrective stage, or where no contingency needs it."""
    limits, at_once = point.prepared.limits, sweep_contingencies(point, monitor, among, with_near)
    if point.prepared.problem.corrective_reach is None:
        return at_once, None
    if not (is_tighter := limits.after_action.outage.bound < limits.outage.bound).any():
        return at_once, None
    unaided = point.after_action(np.zeros(0, np.int64), np.zeros((0, len(point.dispatch.p))))
    sweep = sweep_contingencies(unaided, monitor, np.flatnonzero(at_once.outcome == SOLVED))
    needy = np.unique(sweep.pairs.contingency[_is_unmet(unaided, sweep) & is_tighter[sweep.pairs.limit]])
    corrections = _Search(point, needy, sweep, is_tighter, monitor).run() if len(needy) else None
    # A contingency counts as evaluated only in both stages.
    return replace(at_once, outcome=np.where(at_once.outcome == SOLVED, sweep.outcome, at_once.outcome)), corrections


def _is_unmet(point: OperatingPoint, sweep: Sweep) -> Flags:
    """A budget lets a certain flow pass its rating a little, but ratings hold at the forecast."""
    pairs = sweep.pairs
    needed = pairs.excess + point.kept_margin(pairs.contingency, pairs.limit, pairs.margin)
    return np.asarray(sweep.is_breach | (needed > 10 * NEGLIGIBLE_EXCESS + 0.05 * pairs.std))


class _Search:
    """A mover is a unit, or a link, whose move is that of the power which it takes."""

    def __init__(
        self, point: OperatingPoint, needy: Indices, sweep: Sweep, is_tighter: Flags, monitor: Monitor
    ) -> None:
        self._base, self._needy, self._monitor = point, needy, monitor
        network, reach = point.prepared.network, point.prepared.problem.corrective_reach or {}
        units, self._limits = network.generators, point.prepared.limits.after_action
        self._links = [one for one in network.links if one.id in reach and set(one.converters) <= set(units.ids)]
        self._ends = positions([end for link in self._links for end in link.converters], units.ids).reshape(-1, 2)
        plants = np.flatnonzero(~units.is_converter & (units.p_max > units.p_min))
        self._unit, self._is_link = (
            np.r_[plants, self._ends[:, 0]],
            np.arange(len(plants) + len(self._links)) >= len(plants),
        )
        self._reach = np.array(
            [reach.get(units.ids[at], 0.0) for at in plants] + [reach[one.id] for one in self._links]
        )
        self._moves, self._by_p = np.zeros((len(needy), len(self._unit))), np.zeros((len(needy), len(units)))
        self._least, self._weights = np.zeros(len(needy)), violation_weights(self._limits, self._limits.outage)
        pairs = sweep.pairs.take(np.isin(sweep.pairs.contingency, needy))
        self._point = self._with_moves()
        is_unmet = _is_unmet(self._point, sweep)
        self._lost_already = self._twin_keys(sweep.pairs.take(is_unmet & ~is_tighter[sweep.pairs.limit]))
        self._followed, self._on_followed = np.zeros(0, np.int64), dict[int, float]()
        self._beyond_linear: dict[int, float] = {}  # what the true risk adds to each followed pair's margin
        self._traced = Pairs.none()
        self._follow(pairs)
        self._unmet, self._breaches = (self._counting(sweep.pairs.take(at)) for at in (is_unmet, sweep.is_breach))
        self._outputs, self._running = self._outputs_after(self._point)

    def run(self) -> Corrections:
        active = np.arange(len(self._needy))
        for turn in range(_MOST_TURNS):
            if not len(active) or self._monitor.should_stop():
                break
            before = self._moves.copy()
            for first in range(0, len(active), _AT_ONCE):
                self._choose(active[first : first + _AT_ONCE])
            self._confirm(active, before)
            has_moved = abs(self._moves - before).max(axis=1, initial=0)[active] > _STILL
            active = active[has_moved & (np.isin(self._needy[active], self._unmet.contingency) | (turn == 0))]
        keys = np.array([key for key, weight in self._on_followed.items() if weight > 1e-9], np.int64)
        contingency, limit = np.divmod(keys, len(self._limits))
        weight = np.array([self._on_followed[key] for key in keys.tolist()]) * self._weights[limit]
        terms = Terms(np.searchsorted(self._needy, contingency), contingency, limit, weight)
        traced = self._traced.take(rank_within(self._twin_keys(self._traced), self._traced.risk) == 0)
        return Corrections(
            self._point, self._needy, self._outputs, self._least, terms, self._by_p, self._unmet, self._breaches, traced
        )

    def _choose(self, chosen: Indices) -> None:
        point, every = self._point, np.ones(len(self._base.prepared.outages))
        keys = self._followed[np.isin(self._followed // len(self._limits), self._needy[chosen])]
        contingency, limit = np.divmod(keys, len(self._limits))
        terms = Terms(np.arange(len(keys)), contingency, limit, self._weights[limit])
        found = linearize(point, terms, len(keys), every, every > 0)
        bent = np.array([self._beyond_linear[key] for key in keys.tolist()])
        violation = terms.weight * (found.excess + point.outage_margin(contingency, limit, found.std) + bent)
        known, state = np.isfinite(violation), np.searchsorted(self._needy[chosen], contingency)
        slope = found.by_output[:, self._unit]
        slope[:, self._is_link] = found.by_output[:, self._ends[:, 1]] - slope[:, self._is_link]
        violation -= (slope * self._moves[chosen][state]).sum(axis=1)
        room, by_limits = self._room(chosen)
        if (choice := choose_moves(state[known], violation[known], slope[known], room, self._is_link)) is None:
            return
        self._moves[chosen], self._least[chosen] = choice.moves, choice.least
        self._on_followed |= dict.fromkeys(keys.tolist(), 0.0) | dict(
            zip(keys[known].tolist(), choice.on_rows, strict=True)
        )
        up, down = choice.on_room * by_limits
        self._by_p[np.ix_(chosen, self._unit)] = np.where(self._is_link, down - up, up - down)

    def _room(self, chosen: Indices) -> tuple[Floats, Flags]:
        """[(up, down), contingency, mover], and where a limit sets it, not the ramp rate."""
        base, limits, units = self._base, self._base.prepared.limits, self._base.prepared.network.generators
        unmoved = (self._outputs - self._injections())[chosen]
        room = np.array([units.p_max - unmoved, unmoved - units.p_min])
        keeps_margin = units.is_converter | (base.prepared.problem.rules.active_limits == "constrain")
        for side, name in enumerate(("pmax", "pmin")):
            at = np.arange(len(limits))[limits.group[name]]
            room[side] -= np.maximum(limits.margin(limits.outage, at, base.intact.std[at]), 0) * keeps_margin
        room = (room * self._running[chosen])[:, :, self._unit]
        room = np.where(self._is_link, room[::-1], room)
        return np.clip(room, 0, self._reach), (room > _STILL) & (room < self._reach)

    def _confirm(self, active: Indices, before: Floats) -> None:
        """Moves that leave no power flow solution are taken back."""
        sweep = sweep_contingencies(self._with_moves(), self._monitor, self._needy[active])
        is_solved = sweep.outcome[self._needy[active]] == SOLVED
        self._moves[active[~is_solved]] = before[active[~is_solved]]
        self._unmet, self._breaches = (
            old.take(~np.isin(old.contingency, self._needy[active[is_solved]])).join(
                self._counting(sweep.pairs.take(at))
            )
            for old, at in ((self._unmet, _is_unmet(self._point, sweep)), (self._breaches, sweep.is_breach))
        )
        self._follow(sweep.pairs)
        self._point = self._with_moves()
        self._outputs = self._outputs_after(self._point)[0] + self._injections()

    def _follow(self, pairs: Pairs) -> None:
        earlier = self._traced.take(~np.isin(self._traced.contingency, pairs.contingency))
        self._traced = earlier.join(pairs.take(pairs.tail >= 0))
        pairs = self._counting(pairs.take(pairs.limit != self._limits.collapse))
        keys, state = pairs.contingency * len(self._limits) + pairs.limit, (pairs.contingency, pairs.limit)
        true, linear = self._point.kept_margin(*state, pairs.margin), self._point.outage_margin(*state, pairs.std)
        added = np.subtract(true, linear, out=np.zeros(len(keys)), where=pairs.tail >= 0)
        self._followed = np.union1d(self._followed, keys)
        self._beyond_linear.update(zip(keys.tolist(), added.tolist(), strict=True))

    def _counting(self, pairs: Pairs) -> Pairs:
        is_new = ~np.isin(self._twin_keys(pairs), self._lost_already) & np.isin(pairs.contingency, self._needy)
        return pairs.take(is_new & (self._limits.kind[pairs.limit] != ACTIVE))

    def _twin_keys(self, pairs: Pairs) -> Indices:
        return pairs.contingency * len(self._limits) + self._limits.twin[pairs.limit]

    def _injections(self) -> Floats:
        """[contingency, unit]"""
        injections, p = np.zeros(self._by_p.shape), self._base.dispatch.p
        injections[:, self._unit] = np.where(self._is_link, -self._moves, self._moves)
        for link, (start, end) in zip(self._links, self._ends, strict=True):
            injections[:, end] = [
                link.received(-p[start] - move) - link.received(-p[start]) for move in injections[:, start]
            ]
        return injections

    def _with_moves(self) -> OperatingPoint:
        return self._base.after_action(self._needy, self._injections())

    def _outputs_after(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """[contingency, unit]: the outputs without the moves themselves, and which units run."""
        outputs, running = np.zeros((2, *self._by_p.shape))

        def visit(batch: Batch, chosen: Indices, solved: Flags) -> None:
            rows, lanes = np.searchsorted(self._needy, chosen[solved]), np.flatnonzero(solved)
            outputs[rows], running[rows] = batch.states.p_unit[:, lanes].T, batch.states.unit_on[:, lanes].T

        point.workers.solve(self._needy, point.take_out, lambda: visit, point.shared, point.start)
        return outputs, running
