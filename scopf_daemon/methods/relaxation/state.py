"""One state of the grid in the relaxation: its power flow, its limits and its cost."""

import cvxpy as cp
import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from scopf_daemon.grid.arrays import Flags, Floats, Indices, positions
from scopf_daemon.grid.network import Generators
from scopf_daemon.methods.costs import tangents
from scopf_daemon.methods.relaxation.lifting import Lifting
from scopf_daemon.security.operating_point import Prepared

Constraints = list[cp.Constraint]

_HIGHEST_VOLTAGE = 2.0  # p.u., where a bus has no limit: the certificate needs a range for every variable
_TANGENTS = 40  # under a cost of a degree over 2


class State:
    def __init__(self, prepared: Prepared, lifting: Lifting, p: cp.Expression, errors: Floats | None = None) -> None:
        """`p` is the units' outputs, and `errors` how far each source has moved along its direction."""
        self.prepared, self.lifting, self.p, network = prepared, lifting, p, prepared.network
        levers, sources, buses = prepared.levers, prepared.problem.errors, prepared.layout.unit_buses
        self.w, self.q = cp.Variable(lifting.size), cp.Variable(len(buses))
        self.squared_voltage, errors = (
            self.w[: len(network.buses)],
            np.zeros(len(sources)) if errors is None else errors,
        )
        injection = -network.demand
        np.add.at(injection, sources.bus, sources.direction * errors)
        reactive = self._at_buses(buses) @ self.q + injection.imag
        self.constraints: Constraints = self._semidefinite()
        self.source_p = np.array([one.p for one in levers.sources]) + np.append(errors, 0.0)[levers.error]
        self.source_q = cp.Variable(len(levers.sources)) if levers.sources else None
        if self.source_q is not None:
            ends = np.array([levers.lower[levers.ratio], levers.upper[levers.ratio]]) * self.source_p
            self.constraints += within(self.source_q, ends.min(axis=0), ends.max(axis=0))
            reactive += self._at_buses(levers.source_bus) @ (self.source_q - levers.value[levers.ratio] * self.source_p)
        self.constraints += [
            lifting.bus_power.real @ self.w == self._at_buses(network.generators.bus) @ p + injection.real,
            lifting.bus_power.imag @ self.w == reactive,
        ]
        self.rated: Indices = np.flatnonzero(np.isfinite(prepared.limits.intact.bound[prepared.limits.group["flow"]]))
        self.flow_p, self.flow_q = (
            part[self.rated] @ self.w for part in (lifting.end_power.real, lifting.end_power.imag)
        )
        self.squared_current = lifting.end_current_squared[self.rated] @ self.w

    def _at_buses(self, bus: Indices) -> csr_array:
        shape = len(self.prepared.network.buses), len(bus)
        return coo_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), shape).tocsr()

    def _semidefinite(self) -> Constraints:
        constraints: Constraints = []
        for size, cliques in self.lifting.cliques.items():
            if size == 2:
                first, across, _, second = (self.lifting.blocks(2)[at::4] for at in range(4))
                parts = (2 * across.real, 2 * across.imag, (first - second).real)
                constraints.append(cp.SOC((first + second).real @ self.w, cp.vstack([one @ self.w for one in parts])))
            else:
                shape = len(cliques), 2 * size, 2 * size
                constraints.append(cp.PSD(cp.reshape(self.lifting.real_blocks(size) @ self.w, shape, order="C")))
        return constraints

    def ranges(self, margin: Floats | float = 0.0) -> dict[str, tuple[Floats, Floats]]:
        """Of `squared_voltage`, `q` and `p`, less a margin for each limit."""
        network, limits, buses = self.prepared.network, self.prepared.limits, self.prepared.layout.unit_buses
        room = limits.intact.bound - margin
        v, q, p = ((-room[limits.group[letter + "min"]], room[limits.group[letter + "max"]]) for letter in "vqp")
        held = (network.sum_by_bus(network.generators.q_min), network.sum_by_bus(network.generators.q_max))
        low, high = np.where(network.regulated, q, held)[:, buses]
        return {"v": (np.maximum(v[0], 0) ** 2, np.minimum(v[1], _HIGHEST_VOLTAGE) ** 2), "q": (low, high), "p": p}

    def within_limits(self, margin: Floats | float = 0.0, moving: Flags | None = None) -> Constraints:
        """Only the limits of the `moving` units, if given."""
        ranges, limits = self.ranges(margin), self.prepared.limits
        at = slice(None) if moving is None else np.flatnonzero(moving)
        return [
            *within(self.squared_voltage, *ranges["v"]),
            *within(self.q, *ranges["q"]),
            *within(self.p[at], ranges["p"][0][at], ranges["p"][1][at]),
            *self.flows_within((limits.intact.bound - margin)[self.rated]),
        ]

    def flows_within(self, rating: Floats) -> Constraints:
        measure = self.prepared.problem.rules.flow_limit
        if not len(self.rated):
            return []
        if measure == "current":
            return [cp.multiply(1 / rating, self.squared_current) <= rating]
        if measure == "active":
            return within(self.flow_p, -rating, rating)
        return [cp.SOC(cp.Constant(rating), cp.vstack([self.flow_p, self.flow_q]))]

    def within_angles(self) -> Constraints:
        """Limits on the angle across a branch, and two cuts that they imply together with the voltage limits."""
        branches, (lowest, highest) = self.prepared.network.branches, np.sqrt(self.ranges()["v"])
        at = np.flatnonzero((branches.angle_min > -np.pi / 2) & (branches.angle_max < np.pi / 2))
        if not len(at):
            return []
        start, end = branches.from_bus[at], branches.to_bus[at]
        least, most = branches.angle_min[at], branches.angle_max[at]

        def turned(angle: Floats) -> csr_array:
            return diags_array(np.exp(-1j * angle)) @ self.lifting.entries(start, end)

        constraints: Constraints = [turned(most).imag @ self.w <= 0, turned(least).imag @ self.w >= 0]
        total, narrowing = lowest + highest, np.cos((most - least) / 2)
        along = cp.multiply(total[start] * total[end], turned((most + least) / 2).real @ self.w)
        for edge, other in ((highest, lowest), (lowest, highest)):
            pull = cp.multiply(edge[end] * total[end], self.w[start]) + cp.multiply(
                edge[start] * total[start], self.w[end]
            )
            constant = edge[start] * edge[end] * (other[start] * other[end] - edge[start] * edge[end])
            constraints.append(along >= cp.multiply(narrowing, pull + constant))
        return constraints

    def products_in_range(self) -> Constraints:
        """Implied by the rest. The certificate reads each variable's range from such rows."""
        most = np.tile(np.sqrt(self.ranges()["v"][1])[self.lifting.pairs].prod(axis=1), 2)
        return within(self.w[len(self.prepared.network.buses) :], -most, most) if len(most) else []

    def links(self, free: bool) -> Constraints:
        """A link that is free may lose more than it does, which keeps its losses convex."""
        units, constraints = self.prepared.network.generators, list[cp.Constraint]()
        is_held = self.prepared.problem.scheduled_converters
        for link in self.prepared.levers.links * free:
            start, end = ends = positions(link.converters, units.ids)
            loss, is_held[ends] = -self.p[start] - self.p[end] - link.constant_loss, False
            constraints += [loss >= way * link.loss_per_power * self.p[start] for way in (1, -1)]
        return constraints + ([self.p[np.flatnonzero(is_held)] == units.p[is_held]] if is_held.any() else [])


def within(expression: cp.Expression, lower: Floats, upper: Floats) -> Constraints:
    """A range of no width is an equation, since the solver needs an interior."""
    fixed, free = np.flatnonzero(lower == upper), np.flatnonzero(lower != upper)
    constraints: Constraints = [expression[fixed] == lower[fixed]] if len(fixed) else []
    return constraints + ([expression[free] >= lower[free], expression[free] <= upper[free]] if len(free) else [])


def cost_of(units: Generators, price: float, p: cp.Expression, load: float) -> tuple[cp.Expression, Constraints]:
    """In units of the price, and never above the true cost."""
    polynomial = np.pad(units.cost_polynomial, ((0, 0), (0, 2))) / price
    is_steep, moves = polynomial[:, 3:].any(axis=1), units.p_max > units.p_min
    is_curved = (polynomial[:, 2] != 0) & ~is_steep & moves
    slope, intercept = tangents(polynomial, units.p_min * ~moves)
    plain = ~(is_steep & moves)
    cost: cp.Expression = (slope * plain) @ p + intercept[plain].sum()
    constraints: Constraints = []
    if len(at := np.flatnonzero(is_curved)):
        square, root = cp.Variable(len(at)), cp.multiply(np.sqrt(polynomial[at, 2]), p[at])
        most = polynomial[at, 2] * np.maximum(units.p_min**2, units.p_max**2)[at]
        constraints += [cp.SOC(square + 1, cp.vstack([2 * root, square - 1])), *within(square, 0 * most, most)]
        cost += cp.sum(square)
    points = np.linspace(units.p_min.clip(-load, load), units.p_max.clip(-load, load), _TANGENTS)
    under = np.where(plain, np.nan, [tangents(polynomial, one) for one in points])
    for slopes, intercepts in ((units.cost_slopes / price, units.cost_intercepts / price), under.transpose(1, 2, 0)):
        unit, line = np.nonzero(np.isfinite(slopes))
        if len(unit):
            priced, of_line = np.unique(unit, return_inverse=True)
            height = cp.Variable(len(priced))
            ends = np.array([slopes * edge[:, None] + intercepts for edge in (units.p_min, units.p_max)])[:, priced]
            constraints.append(height[of_line] >= cp.multiply(slopes[unit, line], p[unit]) + intercepts[unit, line])
            constraints += within(height, np.nanmin(ends, axis=(0, 2)) - 1, np.nanmax(ends, axis=(0, 2)) + 1)
            cost += cp.sum(height)
    return cost, constraints


def value_of(expression: cp.Expression | None) -> Floats:
    return np.zeros(0) if expression is None else np.asarray(expression.value, np.float64)
