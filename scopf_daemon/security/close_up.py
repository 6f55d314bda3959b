"""One state of the grid, looked at closely: every limit's risk there, and what moves one of them."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch
from scopf_daemon.powerflow.scenarios import Responses, Scenarios
from scopf_daemon.security.error_space import covariance_with
from scopf_daemon.security.lever_gradients import source_effects
from scopf_daemon.security.limits import limit_screen
from scopf_daemon.security.nonlinear.hits import linear_hits, stressed_hits
from scopf_daemon.security.nonlinear.screen import origins_of
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE, LINEARISED, TAIL_POINTS

_FIRST_LANE = np.zeros(1, np.int64)
_BENT = 1.5  # the true risk over the linearised one


@dataclass(frozen=True, eq=False)
class Influences:
    """On a limit's excess, in per unit."""

    by_source: Floats  # of its error, once the units have responded
    variance_by_source: Floats  # these sum to the excess's variance; one that hedges the others is negative
    by_output: Floats  # of each unit's set point, while the others make up for it by participation
    by_voltage: Floats  # of each bus's set point; 0 where it has none


class CloseUp:
    """Solved as the sweep solves it, so that the two agree."""

    def __init__(self, point: OperatingPoint, contingency: int) -> None:
        prepared, limits = point.prepared, point.prepared.limits
        self.point, self.contingency, is_intact = point, contingency, contingency == INTACT_STATE
        self.terms = limits.intact
        if not is_intact:
            self.terms = replace(limits.outage, budget=limits.outage.budget * prepared.budget_factor[contingency])
        self._batch = batch = (point.intact_workers if is_intact else point.workers).new_batch()
        self.is_solved = self._solve(batch)
        if is_intact:
            point.read_intact(batch)
        else:
            batch.read(point.sources)
        screen = limit_screen(limits, self.terms)
        listed = batch, _FIRST_LANE + contingency, screen, np.full(len(screen.limit), -np.inf)
        hits = linear_hits(*listed) if point.space is None else stressed_hits(point.family(is_intact), *listed)
        self.is_solved &= bool(np.isfinite(hits.excess + hits.std).all())
        hits = hits.take(np.full(len(hits), self.is_solved))
        allowed = self.terms.budget[hits.limit] if is_intact else point.allowed_risk(hits.contingency, hits.limit)
        self.pairs, self._tail_points, _ = point.risks(is_intact, hits, allowed)
        self.value: Floats = batch.readings.value[limits.quantity, 0]  # by limit
        self.voltage = abs(batch.voltage(0))
        states = batch.states
        # Of the branches, the buses and the units
        self.in_service = states.branch_on[:, 0] > 0, states.live[:, 0] > 0, states.unit_on[:, 0] > 0

    def _solve(self, batch: Batch) -> bool:
        point = self.point
        if self.contingency == INTACT_STATE:
            batch.take_out(NO_OUTAGE)
            return bool(batch.solve_newton(point.start)[0])
        point.take_out(batch, _FIRST_LANE + self.contingency)
        if batch.solve_shared(point.shared)[0]:
            return True
        point.take_out(batch, _FIRST_LANE + self.contingency)
        return bool(batch.solve_newton(point.start)[0])

    def influences(self, pair: int) -> Influences:
        """On a row of `pairs`: at the forecast or, where that would mislead, at the errors where its risk arises."""
        batch, limits, sources = self._batch, self.point.prepared.limits, self.point.sources
        limit = self.pairs.limit[[pair]]
        weights = _FIRST_LANE, limits.quantity[limit], limits.sign[limit]
        if self.point.space is not None and self._is_bent(pair):
            points, middle = (
                self._tail_points.take(self.pairs.tail[[pair]]),
                [0 if limit[0] == limits.collapse else TAIL_POINTS // 2],
            )
            errors = self.point.space.errors(points.direction[0, middle] * points.position[0, middle])
            there = Scenarios(_FIRST_LANE, _FIRST_LANE, errors, _FIRST_LANE[:, None], np.ones((1, 1)), np.zeros(1))
            out = Responses(np.zeros(1), np.zeros(1, np.int64), np.zeros((0, 0)))
            batch.spare.solve_scenarios(self.point.space.sources, origins_of(batch), there, 0, 1, out)
            batch = batch.spare if batch.spare.solved[0] else batch
            if limit[0] == limits.collapse:
                weights = _FIRST_LANE, points.quantity[0, middle], points.factor[0, middle]
        batch.linearize()
        gradients = batch.differentiate(*weights)
        effect = variance = np.zeros((0, 1))
        if sources is not None:
            effect = source_effects(sources, batch, _FIRST_LANE, weights)
            variance = effect * covariance_with(sources, effect)
        by_voltage = gradients.by_v[:, 0] * self.point.prepared.network.regulated
        return Influences(effect[:, 0], variance[:, 0], gradients.by_p[:, 0] * batch.states.unit_on[:, 0], by_voltage)

    def _is_bent(self, pair: int) -> bool:
        limits, row = self.point.prepared.limits, self.pairs.take(np.array([pair]))
        if row.tail[0] == LINEARISED or row.limit[0] == limits.collapse:
            return bool(row.tail[0] != LINEARISED)
        return bool(row.risk[0] > _BENT * limits.risk(self.terms, row.limit, row.excess, row.std)[0])
