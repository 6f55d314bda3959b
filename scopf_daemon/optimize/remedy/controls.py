"""What an operator can move, each in the unit and the steps in which it is phoned through."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from scopf_daemon.grid.arrays import Floats, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.equipment import Link, Shifter
from scopf_daemon.optimize.objective import Objective
from scopf_daemon.security.levers import shift_id
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.result import ActionType, RemedyAction

_VOLTAGE_STEP, _WIDEST_VOLTAGE_MOVE = 0.001, 0.1  # p.u.
_STEPS_IN_THE_LOAD = 100  # A power moves in whole MW, or by a smaller power of ten on a grid too small for that.
# Of two lists that cost the same, the one that moves less is taken. These are in typical prices of 1 p.u. of power,
# for 1 p.u. of a power or a voltage, and for one radian.
_EFFORT: dict[ActionType, float] = {"output": 0.05, "link": 0.02, "voltage": 0.5, "shifter": 0.1}
_UNITS: dict[ActionType, str] = {"output": "MW", "link": "MW", "voltage": "p.u.", "shifter": "°"}


@dataclass(frozen=True)
class Control:
    type: ActionType
    id: str
    name: str
    row: int  # of its unit, its bus or its lever; for a link, of its from end
    value: float
    lowest: float  # These two are whole steps.
    highest: float
    step: float
    per_pu: float
    slopes: dict[int, float]  # how it moves the controls of `Layout`, for 1 p.u.


class Controls:
    """A *move* is a vector of changes from the given set points, in the controls' own units."""

    def __init__(self, point: OperatingPoint, minutes: float) -> None:
        """`minutes` are those that the units have to ramp."""
        self._prepared, self._dispatch, network = point.prepared, point.dispatch, point.prepared.network
        self._load_mw = float(abs(network.demand.real).sum()) * network.base_mva
        self.step_mw = min(1.0, 10.0 ** math.floor(math.log10(max(self._load_mw, 1e-3) / _STEPS_IN_THE_LOAD)))
        self._links = {link.id: link for link in point.prepared.levers.links}
        self._shifters = {one.branch: one for one in point.prepared.levers.shifters}
        found = (*self._outputs(minutes), *self._link_powers(), *self._voltages(), *self._shifts())
        self.all = [one for one in found if one.lowest <= one.highest and one.highest - one.lowest + _gap(one) > 1e-9]
        names = ("value", "lowest", "highest", "step", "per_pu")
        self.value, self.lowest, self.highest, self.step, per_pu = (
            np.array([getattr(one, name) for one in self.all], np.float64) for name in names
        )
        self.range = np.maximum(self.highest, self.value) - np.minimum(self.lowest, self.value)
        self.is_output = np.array([one.type == "output" for one in self.all], bool)
        self._unit = np.array([one.row for one in self.all if one.type == "output"], np.int64)
        self.effort = np.array([_EFFORT[one.type] for one in self.all]) / per_pu
        entries = [(at, k, slope / one.per_pu) for k, one in enumerate(self.all) for at, slope in one.slopes.items()]
        at, column, slope = np.array(entries).reshape(-1, 3).T
        shape = len(point.prepared.layout.controls), len(self.all)
        self._to_layout = coo_array((slope, (at.astype(np.int64), column.astype(np.int64))), shape).tocsr()
        self._typical_price = Objective(point.prepared).price

    def __len__(self) -> int:
        return len(self.all)

    def gradient(self, by_control: Floats) -> Floats:
        """Return a gradient by the controls of `Layout` as one by these."""
        return np.asarray(by_control @ self._to_layout)

    def on_steps(self, move: Floats) -> Floats:
        """Return the move with each shifter on a real tap, since taps need not be evenly spaced."""
        move = move.copy()
        for at in np.flatnonzero(move).tolist():
            if (one := self.all[at]).type == "shifter":
                shifter = self._shifters[one.id]
                move[at] = (
                    math.degrees(shifter.angle_of(shifter.taps[_tap_at(shifter, one.value + move[at])])) - one.value
                )
        return np.where(abs(move) > 1e-9, move, 0.0)

    def dispatch(self, move: Floats) -> Dispatch:
        given, units = self._dispatch, self._prepared.network.generators
        p, voltage, levers = given.p.copy(), given.voltage.copy(), dict(given.levers)
        for at in np.flatnonzero(move).tolist():
            one = self.all[at]
            value = (one.value + move[at]) / one.per_pu
            if one.type == "output":
                p[one.row] = value
            elif one.type == "link":
                p[positions(self._links[one.id].converters, units.ids)] = -value, self._links[one.id].received(value)
            elif one.type == "voltage":
                voltage[one.row] *= value / abs(voltage[one.row])
            else:
                levers[shift_id(one.id)] = value
        return Dispatch(p, given.q, voltage, levers)

    def costs(self, move: Floats) -> Floats:
        """Return, by control, what its move adds to the cost per hour."""
        problem, p = self._prepared.problem, self._dispatch.p.copy()
        cost_of = problem.redispatch.cost if problem.redispatch else problem.network.generators.costs
        p[self._unit] += move[self.is_output] / problem.network.base_mva
        costs = np.zeros(len(move))
        costs[self.is_output] = (cost_of(p) - cost_of(self._dispatch.p))[self._unit]
        return costs

    def prices(self, near: Floats) -> Floats:
        """Return [(up, down), control] in typical prices: the secants over this move, or over a part of the range."""
        size = np.maximum(np.where(near != 0, abs(near), (self.highest - self.lowest) / 4), self.step)
        up, down = (self.costs(way * size) / size / self._typical_price for way in (1, -1))
        return np.array([np.maximum(up, -down), down])

    def objective(self, move: Floats) -> float:
        """A saving counts as no cost, so that it never makes a move larger than the cure needs."""
        return max(float(self.costs(move).sum()) / self._typical_price, 0.0) + float(self.effort @ abs(move))

    def action(self, at: int, move: Floats) -> RemedyAction:
        one, cost = self.all[at], float(self.costs(move)[at])
        start, end = one.value, round(one.value + float(move[at]), 6)
        action = RemedyAction(one.type, one.id, one.name, start, end, _UNITS[one.type], cost)
        if one.type == "voltage" and (kv := float(self._prepared.network.buses.base_kv[one.row])) > 0:
            return replace(action, to_kv=round(end * kv, 3))
        if one.type != "shifter":
            return action
        shifter = self._shifters[one.id]
        first, tap = float(np.angle(shifter.taps[0], deg=True)), _tap_at(shifter, end)
        position = shifter.positions[tap] if shifter.positions else None
        return replace(action, from_=first + start, to=round(first + end, 6), tap=position)

    def _outputs(self, minutes: float) -> Iterator[Control]:
        units, base = self._prepared.network.generators, self._prepared.network.base_mva
        for row in np.flatnonzero(~units.is_converter & (units.p_max > units.p_min)).tolist():
            mw, ramp = float(self._dispatch.p[row]) * base, float(units.ramp_per_minute[row])
            reach = min(ramp * minutes * base if math.isfinite(ramp) else math.inf, self._load_mw)
            span = max(units.p_min[row] * base, mw - reach), min(units.p_max[row] * base, mw + reach)
            head = "output", units.ids[row], units.names[row], row, mw
            yield Control(*head, *_inside(*span, self.step_mw), base, {row: 1.0})  # type: ignore[arg-type]

    def _link_powers(self) -> Iterator[Control]:
        units, base = self._prepared.network.generators, self._prepared.network.base_mva
        for link in self._links.values():
            start, end = positions(link.converters, units.ids).tolist()
            taken = -float(self._dispatch.p[start])
            span = _inside(link.p_min * base, link.p_max * base, self.step_mw)
            slopes = {start: -1.0, end: _efficiency(link, taken)}
            yield Control("link", link.id, link.name, start, taken * base, *span, base, slopes)

    def _voltages(self) -> Iterator[Control]:
        network, layout = self._prepared.network, self._prepared.layout
        buses = network.buses
        for place, bus in enumerate(layout.unit_buses.tolist(), layout.of_buses.start):
            if network.regulated[bus]:
                size = float(abs(self._dispatch.voltage[bus]))
                span = np.clip(
                    [size - _WIDEST_VOLTAGE_MOVE, size + _WIDEST_VOLTAGE_MOVE], buses.v_min[bus], buses.v_max[bus]
                )
                steps = _inside(span[0], span[1], _VOLTAGE_STEP)
                yield Control("voltage", buses.ids[bus], buses.names[bus], bus, size, *steps, 1.0, {place: 1.0})

    def _shifts(self) -> Iterator[Control]:
        levers, names = self._prepared.levers, self._prepared.network.branches.names
        for at, (shifter, row) in enumerate(
            zip(levers.shifters, levers.branch.tolist(), strict=True), levers.shift.start
        ):
            widest, slopes = math.degrees(levers.upper[at]), {self._prepared.layout.of_buses.stop + at: 1.0}
            span = 0.0, widest, widest / max(len(shifter.taps) - 1, 1)
            if widest > 0:
                now = math.degrees(levers.value[at])
                yield Control("shifter", shifter.branch, names[row], at, now, *span, math.degrees(1), slopes)


def _inside(lowest: float, highest: float, step: float) -> tuple[float, float, float]:
    return math.ceil(lowest / step - 1e-6) * step, math.floor(highest / step + 1e-6) * step, step


def _gap(control: Control) -> float:
    return abs(control.value - control.lowest)


def _efficiency(link: Link, taken: float) -> float:
    return 1 - math.copysign(link.loss_per_power, taken)


def _tap_at(shifter: Shifter, degrees: float) -> int:
    return shifter.nearest(math.radians(degrees))
