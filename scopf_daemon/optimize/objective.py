"""What is minimised: the cost of generation, or that of moving away from a schedule."""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Floats, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.network import Network
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Redispatch

# Twice the cost of moving a set point by 1 p.u., in typical prices: 0.01 p.u. of voltage counts as 0.001 p.u. of power.
# Without it, set points that cost nothing would end anywhere.
_VOLTAGE_STIFFNESS, _REACTIVE_STIFFNESS = 20.0, 0.02
_LEVER_STIFFNESS = 1e-4  # twice the cost of moving one over its whole range, as a part of the load's
# The cost of moving all voltage set points in force by 1 p.u., as a part of the load's. It is several times what such a
# move saves in losses, and far under what a limit is worth, so only the set points that relieve a limit move.
_VOLTAGE_MOVE_PRICE = 0.3


class Objective:
    """Per hour: the costs of `units`, margins and moves of `held` voltages, and springs that pull towards `rest`."""

    def __init__(self, prepared: Prepared) -> None:
        problem, network, layout = prepared.problem, prepared.network, prepared.layout
        self._layout, self.units = layout, network.generators
        self.stiffness, self.rest = np.zeros(layout.size), np.zeros(layout.size)
        self.margin_price = np.zeros(len(prepared.limits))
        self.margin_price[prepared.limits.group["pmax"]] = [
            problem.controls.reserve_price.get(id_, 0) for id_ in self.units.ids
        ]
        if problem.redispatch is None:
            self.price, self.least_size = _typical_price(network), 1e-3
        else:
            self._price_moves(network, problem.redispatch)
        in_force = np.array([problem.voltages_in_force.get(bus, np.nan) for bus in network.buses.ids])
        held = np.flatnonzero(network.regulated & np.isfinite(in_force))
        self.held, self.held_at = layout.v.start + held, in_force[held]
        self.move_price = _VOLTAGE_MOVE_PRICE * self.price * float(abs(network.demand.real).sum()) / max(len(held), 1)
        levers, pull = prepared.levers, _LEVER_STIFFNESS * self.price * abs(network.demand.real).sum()
        starts = positions([link.converters[0] for link in levers.links], self.units.ids)
        at = np.r_[layout.lever, layout.p.start + starts].astype(np.int64)
        span = np.r_[levers.upper - levers.lower, (self.units.p_max - self.units.p_min)[starts]]
        self.stiffness[at], self.rest[at] = pull / np.maximum(span, 0.1) ** 2, np.r_[levers.value, self.units.p[starts]]

    def _price_moves(self, network: Network, redispatch: Redispatch) -> None:
        layout = self._layout
        slopes = np.column_stack([redispatch.up_price, -redispatch.down_price])
        slopes[(self.units.p_min >= self.units.p_max) | self.units.is_converter] = np.nan
        self.units = replace(
            self.units,
            cost_polynomial=np.zeros((len(slopes), 1)),
            cost_slopes=slopes,
            cost_intercepts=-slopes * redispatch.schedule[:, None],
        )
        self.price = float(np.mean(abs(redispatch.up_price) + abs(redispatch.down_price))) / 2 or 1.0
        self.least_size = float(abs(network.demand.real).sum())
        given, stiffness = Dispatch.of_case(network), np.zeros(layout.size)
        self.rest[layout.v], self.rest[layout.q] = abs(given.voltage), network.sum_by_bus(given.q)
        stiffness[layout.v], stiffness[layout.q] = _VOLTAGE_STIFFNESS, _REACTIVE_STIFFNESS
        self.stiffness[layout.controls] = self.price * stiffness[layout.controls]

    def at(self, variables: Floats, margin: Floats, p: Floats | None = None) -> float:
        """`p` takes the place of the variables' own outputs."""
        outputs = variables[self._layout.p] if p is None else p
        springs = self.stiffness @ (variables - self.rest) ** 2 / 2
        moves = self.move_price * abs(variables[self.held] - self.held_at).sum()
        return self.units.cost(outputs) + float(springs + moves + self.margin_price @ np.maximum(margin, 0))


def _typical_price(network: Network) -> float:
    """The cost of one p.u. more from all units together, which makes the objective's slopes about 1."""
    units = network.generators.take(~network.generators.is_converter)
    reach = np.minimum(units.p_max - units.p_min, abs(network.demand.real).sum())
    low = np.maximum(units.p_min, np.minimum(0.0, units.p_max - reach))
    rise = abs(units.cost(low + reach) - units.cost(low))
    return rise / reach.sum() if rise > 0 else 1.0
