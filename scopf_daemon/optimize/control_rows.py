"""The bounds and rows of the levers and of the links' set points."""

from enum import IntEnum

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, positions
from scopf_daemon.optimize.assembly import Assembly
from scopf_daemon.optimize.backend import Bounds
from scopf_daemon.optimize.cones import Cones
from scopf_daemon.security.operating_point import Prepared

_ROUNDED_WITHIN = 1e-3  # p.u.; the kink in a link's losses at no flow


class Freedom(IntEnum):
    """Which of these controls may move. The others stay as the problem has them."""

    NONE, ALL_BUT_TAPS, ALL = range(3)


class ControlRows:
    def __init__(self, prepared: Prepared, freedom: Freedom) -> None:
        self._prepared, self._levers, self.freedom = prepared, prepared.levers, freedom
        self._column = np.arange(prepared.layout.size)[prepared.layout.lever]
        ends = [end for link in self._levers.links for end in link.converters]
        self._ends = positions(ends, prepared.network.generators.ids).reshape(-1, 2)
        converters = np.flatnonzero(prepared.problem.scheduled_converters)
        self.held_converters = np.setdiff1d(converters, self._ends[: len(self._ends) * (freedom > Freedom.NONE)])

    @property
    def shapes_response(self) -> bool:
        return self.freedom > Freedom.NONE and self._levers.ratio.stop > 0

    def bound(self, bounds: Bounds) -> None:
        levers, layout, units = self._levers, self._prepared.layout, self._prepared.network.generators
        is_held = np.full(len(levers), self.freedom == Freedom.NONE)
        is_held[levers.shift] = self.freedom < Freedom.ALL
        for side, edge in ((bounds.lower, levers.lower), (bounds.upper, levers.upper)):
            side[layout.lever] = np.where(is_held, levers.value, edge)
            side[layout.p.start + self.held_converters] = units.p[self.held_converters]

    def start_at(self, x: Floats) -> None:
        """Bring a point from another problem within these controls' bounds."""
        self.bound(bounds := Bounds.unlimited(len(x)))
        x[:] = np.clip(x, bounds.lower, bounds.upper)
        shares = self._column[self._levers.share]
        x[shares] = x[shares] / x[shares].sum() if x[shares].any() else self._levers.value[self._levers.share]

    def hold_shares(self, bounds: Bounds, x: Floats) -> None:
        """For a programme whose margins do not follow them."""
        shares = self._column[: self._levers.link_share.stop]
        bounds.lower[shares] = bounds.upper[shares] = x[shares]

    def add_to(self, model: Assembly, balance: Indices, x: Floats) -> Indices:
        """Returns, for each branch, the variable that stands for the angle at its from end."""
        levers, column = self._levers, self._column
        shares, bounds = column[levers.share], model.variable_bounds
        if (bounds.lower[shares] < bounds.upper[shares]).any():
            model.add_entries(np.repeat(model.add_rows(1.0, np.ones(1)), len(shares)), shares, 1.0)
        power = np.array([source.p for source in levers.sources])
        reactive = balance[len(balance) // 2 + levers.source_bus]
        model.add_entries(reactive, column[levers.ratio], -power)
        model.shift_rows(reactive, -power * levers.value[levers.ratio])
        if self.freedom > Freedom.NONE:
            self._add_link_losses(model)
        return self._add_shifts(model, x)

    def shifts(self, x: Floats) -> Floats:
        """By branch: how far its shift is from the network's."""
        shifts = np.zeros(len(self._prepared.network.branches))
        shifts[self._levers.branch] = (x[self._column] - self._levers.value)[self._levers.shift]
        return shifts

    def _add_link_losses(self, model: Assembly) -> None:
        links, (start, end) = self._levers.links, self._prepared.layout.p.start + self._ends.T
        constant, slope, least, most = (
            np.array([(link.constant_loss, link.loss_per_power, link.p_min, link.p_max) for link in links])
            .reshape(-1, 4)
            .T
        )
        way = 1.0 * (least >= 0) - (most <= 0)  # 0 where the flow can turn
        rows = model.add_rows(-constant, -constant)
        model.add_entries(rows, start, 1 - slope * way)
        model.add_entries(rows, end, 1.0)
        turns = (way == 0) & (slope != 0)
        model.add_cones(Cones(rows[turns], start[turns, None], np.full(turns.sum(), _ROUNDED_WITHIN), slope[turns]))

    def _add_shifts(self, model: Assembly, x: Floats) -> Indices:
        """Behind a shifter, the from end's angle is a variable of its own."""
        levers, angle = self._levers, self._prepared.network.branches.from_bus.copy()
        if self.freedom == Freedom.ALL:
            at, present = levers.branch, levers.value[levers.shift]
            inner = model.add_variables(x[angle[at]] - self.shifts(x)[at], -np.inf, np.inf)
            rows = model.add_rows(present, present)
            for columns, sign in ((inner, 1.0), (angle[at], -1.0), (self._column[levers.shift], 1.0)):
                model.add_entries(rows, columns, sign)
            angle[at] = inner
        return angle
