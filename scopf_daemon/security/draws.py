"""Full AC power flows of one state of the grid, at given forecast errors."""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch
from scopf_daemon.security.limits import limit_screen
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.result import INTACT
from scopf_daemon.security.workers import Plan

Excesses = tuple[Indices, Indices, Floats]  # draw, limit, excess


class DrawnState:
    def __init__(self, point: OperatingPoint, contingency: int | None) -> None:
        prepared, limits = point.prepared, point.prepared.limits
        if contingency is None:
            self.id, self._outage, self._workers, self.terms = INTACT, NO_OUTAGE, point.intact_workers, limits.intact
        else:
            self.id, self._outage = prepared.problem.contingencies[contingency], prepared.outages[[contingency]]
            budget = limits.outage.budget * prepared.budget_factor[contingency]
            self._workers, self.terms = point.workers, replace(limits.outage, budget=budget)
        self._point, self._screen = point, limit_screen(limits, self.terms)
        self._shared = self._workers.run(point.share_factorization, NO_OUTAGE)

    def plan(self, errors: Floats, near: Floats | None = None) -> Plan[Excesses]:
        """Lists the limits that are exceeded or, given a distance for each, that come within it."""
        sources, screen = self._point.sources, self._screen
        if near is not None:
            screen = screen._replace(margin=near[screen.limit])

        def load(batch: Batch, draws: Indices) -> None:
            batch.take_out(self._outage)
            if sources is not None:
                batch.add_errors(sources, errors, draws)

        def visit(batch: Batch, draws: Indices, _: Flags) -> Excesses:
            batch.read()
            lane, limit, numbers = batch.find_hits(screen, np.zeros(len(screen.limit)), len(draws))
            return draws[lane], limit, numbers[:, 0]

        return Plan(self._workers, np.arange(errors.shape[1]), load, lambda: visit, self._shared, self._point.start)

    def linearised(self) -> tuple[Indices, Floats, Floats]:
        """(limit, excess, deviation) at the forecast. Empty if the state has no solution there."""

        def read(batch: Batch, outage: Indices) -> tuple[Indices, Floats, Floats]:
            batch.take_out(outage)
            batch.solve_newton(self._point.start)
            batch.read(self._point.sources)
            _, limit, numbers = batch.find_hits(self._screen, np.full(len(self._screen.limit), -np.inf), 1)
            return limit, numbers[:, 0], numbers[:, 1]

        return self._workers.run(read, self._outage)
