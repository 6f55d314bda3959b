"""One state of the grid, looked at closely: every limit's risk there, and what moves one of them."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch
from scopf_daemon.security.error_space import covariance_with
from scopf_daemon.security.lever_gradients import source_effects
from scopf_daemon.security.limits import limit_screen
from scopf_daemon.security.nonlinear.risks import linear_hits, stressed_hits
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE

_FIRST_LANE = np.zeros(1, np.int64)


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

    def influences(self, limit: int) -> Influences:
        batch, limits, sources = self._batch, self.point.prepared.limits, self.point.sources
        batch.linearize()
        weights = _FIRST_LANE, limits.quantity[[limit]], limits.sign[[limit]]
        gradients = batch.differentiate(*weights)
        effect = variance = np.zeros((0, 1))
        if sources is not None:
            effect = source_effects(sources, batch, _FIRST_LANE, weights)
            variance = effect * covariance_with(sources, effect)
        by_voltage = gradients.by_v[:, 0] * self.point.prepared.network.regulated
        return Influences(effect[:, 0], variance[:, 0], gradients.by_p[:, 0] * batch.states.unit_on[:, 0], by_voltage)
