"""The AC programme of the intact grid. `Programme.formulate` reads as its table of contents."""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.optimize.assembly import Assembly
from scopf_daemon.optimize.backend import Backend, Bounds, Nlp, Start
from scopf_daemon.optimize.callbacks import Callbacks
from scopf_daemon.optimize.control_rows import ControlRows, Freedom
from scopf_daemon.optimize.first_guess import guess_voltages
from scopf_daemon.optimize.formulation import Block, Formulation
from scopf_daemon.optimize.objective import Objective
from scopf_daemon.optimize.request import Answer, Iterate, Relief, Request, SoftRows
from scopf_daemon.security.operating_point import Prepared

_WATCHED_FROM = 0.85  # a flow or an angle this near its limit gets a row
_WIDEST_ANGLE = np.radians(80)
_NARROWEST_RANGE = 0.1  # of a range whose two margins overlap, this much is left open
_NO_VOLTAGE_MOVE = 1e-5  # p.u.


class Programme:
    def __init__(
        self, prepared: Prepared, backend: Backend, price: float | None = None, freedom: Freedom = Freedom.NONE
    ) -> None:
        self.prepared, self.backend, self.controls = prepared, backend, ControlRows(prepared, freedom)
        network, layout, limits = prepared.network, prepared.layout, prepared.limits
        self.objective = Objective(prepared)
        self.price = price or self.objective.price
        self.band = Bounds.unlimited(len(network.generators))  # what ramps allow
        blocks = {"v": layout.v, "q": layout.q, "p": layout.p}
        self._variable = np.full(len(limits), -1)  # that each limit bounds
        for letter, block in blocks.items():
            for side in ("max", "min"):
                self._variable[limits.group[letter + side]] = np.arange(block.start, block.stop)
        self._variable[np.isinf(limits.intact.bound)] = -1
        self._bounding = np.flatnonzero(self._variable >= 0)
        self._rating = limits.intact.bound[limits.group["flow"]]
        # Past a right angle a branch is on the unstable side of its peak, though the equations still have a solution.
        widest = np.where(np.angle(network.branches.tap) == 0, _WIDEST_ANGLE, np.inf)
        widest[prepared.levers.branch] = np.inf
        self._angle_min = np.maximum(network.branches.angle_min, -widest)
        self._angle_max = np.minimum(network.branches.angle_max, widest)
        self.watched_ends: Flags = np.zeros(len(self._rating), bool)
        self.watched_angles: Flags = np.zeros(len(network.branches), bool)

    def flat_start(self) -> Iterate:
        network, layout = self.prepared.network, self.prepared.layout
        units, bounds, x = network.generators, self._bounds(np.zeros(len(self._variable))), np.zeros(layout.size)
        least, span = (
            np.where(units.is_converter, units.p, units.p_min),
            (units.p_max - units.p_min) * ~units.is_converter,
        )
        x[layout.lever] = self.prepared.levers.value
        x[layout.p] = least + span * np.clip((network.demand.real.sum() - least.sum()) / max(span.sum(), 1e-9), 0, 1)
        x[layout.angle], x[layout.v] = guess_voltages(network, x[layout.p])
        return Iterate(
            np.clip(x, bounds.lower, bounds.upper),
            on_lower=np.zeros(layout.size),
            on_upper=np.zeros(layout.size),
            on_balance=np.zeros(2 * len(network.buses)),
            on_flow=np.zeros(len(self._rating)),
            on_angle=np.zeros(len(network.branches)),
            on_cost_line=np.zeros(self.objective.units.cost_slopes.shape),
            on_ramp=np.zeros(len(units)),
        )

    def solve(self, request: Request, start: Iterate, kind: Start) -> Answer | None:
        """Flow and angle limits get rows only once they are near, so this repeats until none is passed."""
        self.watch(start.variables, request.margin)
        while True:
            formulation = self.formulate(request, start)
            if (found := self.backend.minimize(formulation.nlp, kind, request.rough, request.persist)) is None:
                return None
            answer = formulation.read(found)
            if not self.watch(answer.iterate.variables, request.margin) or request.rough:
                return answer
            start, kind = answer.iterate, "warm"

    def formulate(self, request: Request, start: Iterate) -> Formulation:
        if responsive := request.responsive:
            self.watched_ends[responsive.limit[responsive.limit < len(self._rating)]] = True
        prepared, model, ends = self.prepared, Assembly(), np.flatnonzero(self.watched_ends)
        relief, proximal, network, layout = request.relief, request.proximal, prepared.network, prepared.layout
        cost_weight = (1e-2 if relief else 1.0) / self.price
        margin = request.margin - (relief.most if relief else 0.0)
        margin[self._changing(request)] = 0.0  # rows take their place
        limits = self._bounds(margin)
        banded = self._in_band(limits)
        if responsive is None and prepared.sources is not None:
            self.controls.hold_shares(banded, start.variables)
        model.add_variables(start.variables, banded.lower, banded.upper, 0.0, start.on_lower, start.on_upper)
        balance = self._add_balance(model, start)
        allowed = self._rating[ends] - request.margin[ends]
        flows = model.add_rows(-np.inf, allowed**2 / (2 * self._rating[ends]), start.on_flow[ends])
        angles = self._add_angle_limits(model, start)
        cost_lines = self._add_cost_lines(model, start, cost_weight)
        self._add_voltage_moves(model, start, cost_weight)
        cuts = _add_soft_rows(model, request.cuts, start) if request.cuts else flows[:0]
        rowed, limit_rows = self._add_limit_rows(model, request, start)
        yielding = np.r_[ends, rowed] if relief else ends[:0]
        slacks = self._add_give(model, request, ends, yielding, np.r_[flows, limit_rows])
        from_angle = self.controls.add_to(model, balance, start.variables)
        self._add_responsive_margins(model, request, start, cost_weight, np.r_[ends, rowed], np.r_[flows, limit_rows])
        shedding, sheds = self._add_shedding(model, relief, balance)

        polynomial = self.objective.units.cost_polynomial * cost_weight
        cost, stiffness = model.cost.copy(), np.zeros(len(model.cost))
        springs = [(self.objective.stiffness * cost_weight, self.objective.rest)]
        for spring, rest in springs + ([(proximal.stiffness, proximal.centre)] if proximal else []):
            stiffness[: layout.size] += spring
            cost[: layout.size] -= spring * rest
        flow_limit = prepared.problem.rules.flow_limit
        callbacks = Callbacks(
            network, layout, flow_limit, ends, model.matrix, polynomial, cost, stiffness, model.cones, from_angle
        )
        nlp = Nlp(callbacks, model.variable_bounds, model.row_bounds, model.start, _pressure(request.cuts, start))
        is_held = np.isin(self._variable, layout.p.start + self.controls.held_converters)
        is_held[rowed] = False
        return Formulation(
            nlp,
            prepared,
            request,
            start,
            np.where(is_held, -1, self._variable),
            bounds=(limits, banded),
            balance=balance,
            flows=Block(flows, ends),
            angles=Block(angles, np.flatnonzero(self.watched_angles)),
            cost_lines=Block(cost_lines, np.flatnonzero(np.isfinite(self.objective.units.cost_slopes))),
            cuts=cuts,
            limit_rows=Block(limit_rows, rowed),
            slacks=Block(slacks, yielding),
            sheds=Block(sheds, shedding),
        )

    def fit_margins(self, margin: Floats) -> Floats:
        """Shrink margins that leave no room. Those limits are breached whatever the dispatch."""
        limits, margin = self.prepared.limits, margin.copy()
        bound, flows = limits.intact.bound, limits.group["flow"]
        margin[flows] = np.minimum(margin[flows], (1 - _NARROWEST_RANGE) * bound[flows])
        for upper, lower in ((limits.group[letter + "max"], limits.group[letter + "min"]) for letter in "vqp"):
            span, both = bound[upper] + bound[lower], margin[upper] + margin[lower]
            factor = np.divide((1 - _NARROWEST_RANGE) * span, both, out=np.ones(len(span)), where=both > span)
            margin[upper] *= factor
            margin[lower] *= factor
        for side, edge in ((limits.group["pmax"], self.band.lower), (limits.group["pmin"], -self.band.upper)):
            margin[side] = np.minimum(margin[side], np.maximum(bound[side] - edge, 0))
        return margin

    def _bounds(self, margin: Floats) -> Bounds:
        network, layout, limits = self.prepared.network, self.prepared.layout, self.prepared.limits
        lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        lower[network.reference_bus] = upper[network.reference_bus] = 0.0
        lower[layout.q], upper[layout.q] = (
            network.sum_by_bus(q) for q in (network.generators.q_min, network.generators.q_max)
        )
        for sign, side in ((1, upper), (-1, lower)):
            at = self._bounding[limits.sign[self._bounding] == sign]
            side[self._variable[at]] = sign * (limits.intact.bound[at] - margin[at])
        self.controls.bound(Bounds(lower, upper))
        return Bounds(np.minimum(lower, upper), upper)

    def _in_band(self, limits: Bounds) -> Bounds:
        """Where a limit and the band conflict, the band holds: the unit cannot get there."""
        p, lower, upper = self.prepared.layout.p, limits.lower.copy(), limits.upper.copy()
        for side in (lower, upper):
            side[p] = np.clip(side[p], self.band.lower, self.band.upper)
        return Bounds(lower, upper)

    def watch(self, x: Floats, margin: Floats) -> bool:
        """Give rows to the flows and angles that are near their limits. True if one without a row had passed it."""
        branches, layout = self.prepared.network.branches, self.prepared.layout
        voltage, (own, mutual) = x[layout.v] * np.exp(1j * x[layout.angle]), branches.end_admittances
        turn = np.exp(1j * self.controls.shifts(x))
        current = own * voltage[branches.near_bus] + mutual * np.r_[turn, turn.conj()] * voltage[branches.far_bus]
        power = voltage[branches.near_bus] * current.conj()
        flow = abs(
            {"apparent": power, "current": current, "active": power.real}[self.prepared.problem.rules.flow_limit]
        )
        loading, angle = flow / (self._rating - margin[: len(flow)]), x[branches.from_bus] - x[branches.to_bus]
        outside = np.maximum(angle - self._angle_max, self._angle_min - angle)
        passed = (loading[~self.watched_ends] > 1).any() or (outside[~self.watched_angles] > 0).any()
        self.watched_ends |= loading > _WATCHED_FROM
        self.watched_angles |= outside > -(1 - _WATCHED_FROM) * abs(angle)
        return bool(passed)

    def _add_balance(self, model: Assembly, start: Iterate) -> Indices:
        network, layout = self.prepared.network, self.prepared.layout
        n, demand = len(network.buses), np.concatenate([network.demand.real, network.demand.imag])
        rows = model.add_rows(-demand, -demand, start.on_balance)
        model.add_entries(rows[network.generators.bus], np.arange(layout.p.start, layout.p.stop), -1.0)
        model.add_entries(rows[n + layout.unit_buses], layout.q.start + layout.unit_buses, -1.0)
        return rows

    def _add_angle_limits(self, model: Assembly, start: Iterate) -> Indices:
        branches, at = self.prepared.network.branches, self.watched_angles
        rows = model.add_rows(self._angle_min[at], self._angle_max[at], start.on_angle[at])
        model.add_entries(rows, branches.from_bus[at], 1.0)
        model.add_entries(rows, branches.to_bus[at], -1.0)
        return rows

    def _add_cost_lines(self, model: Assembly, start: Iterate, weight: float) -> Indices:
        """A piecewise-linear cost is a variable above each of its lines."""
        units, layout = self.objective.units, self.prepared.layout
        unit, line = np.nonzero(np.isfinite(units.cost_slopes))
        slope, intercept = units.cost_slopes[unit, line] / self.price, units.cost_intercepts[unit, line] / self.price
        priced, of_line = np.unique(unit, return_inverse=True)
        height = np.full(len(priced), -np.inf)
        np.maximum.at(height, of_line, slope * start.variables[layout.p][unit] + intercept)
        costs = model.add_variables(height, -np.inf, np.inf, weight * self.price)
        rows = model.add_rows(-np.inf, -intercept, start.on_cost_line[unit, line])
        model.add_entries(rows, layout.p.start + unit, slope)
        model.add_entries(rows, costs[of_line], -1.0)
        return rows

    def _add_voltage_moves(self, model: Assembly, start: Iterate, weight: float) -> None:
        """A move costs by its size, not its square, so that most set points stay exactly where they are."""
        objective = self.objective
        move, price = start.variables[objective.held] - objective.held_at, weight * objective.move_price
        way = np.sign(move) * (abs(move) > _NO_VOLTAGE_MOVE)
        rows = model.add_rows(objective.held_at, objective.held_at, price * way)
        model.add_entries(rows, objective.held, 1.0)
        for sign in (1.0, -1.0):
            part = model.add_variables(np.maximum(sign * move, 0.0), 0.0, np.inf, price, price * (1 - sign * way))
            model.add_entries(rows, part, -sign)

    def _changing(self, request: Request) -> Indices:
        """The limits of variables whose margins change within the programme."""
        changing = [margins.limit for margins in (request.moving, request.responsive) if margins]
        return np.intersect1d(np.concatenate([self._bounding[:0], *changing]), self._bounding)

    def _add_responsive_margins(
        self, model: Assembly, request: Request, start: Iterate, weight: float, limits: Indices, rows: Indices
    ) -> None:
        """`rows` are those of `limits`. A flow row holds a square, so its margin enters by that slope."""
        if (responsive := request.responsive) is None:
            return
        at, layout = responsive.limit, self.prepared.layout
        columns, price = np.arange(layout.size)[layout.lever], weight * self.objective.margin_price[at]
        rises = responsive.add_to(model, columns, start.variables[layout.lever], request.margin[at], price)
        slope, is_flow = np.ones(len(at)), at < len(self._rating)
        slope[is_flow] -= request.margin[at[is_flow]] / self._rating[at[is_flow]]
        model.add_entries(rows[np.searchsorted(limits, at)], rises, slope)

    def _add_limit_rows(self, model: Assembly, request: Request, start: Iterate) -> tuple[Indices, Indices]:
        """The limits of variables that may give way or whose margins move, and their rows."""
        limits, moving, p = self.prepared.limits, request.moving, self.prepared.layout.p
        at = self._changing(request)
        if request.relief is not None:
            at = np.union1d(at, self._bounding[request.relief.most[self._bounding] > 0])
        variable, upper = self._variable[at], limits.intact.bound[at] - request.margin[at]
        on_rows = np.where(limits.sign[at] > 0, start.on_upper[variable], start.on_lower[variable])
        if moving is not None:
            upper[np.searchsorted(at, moving.limit)] += moving.slope @ moving.centre
        rows = model.add_rows(-np.inf, upper, on_rows * (request.relief is None))
        model.add_entries(rows, variable, limits.sign[at])
        if moving is not None:
            row, unit = np.nonzero(moving.slope)
            model.add_entries(
                rows[np.searchsorted(at, moving.limit)][row], p.start + moving.unit[unit], moving.slope[row, unit]
            )
        return at, rows

    def _add_give(self, model: Assembly, request: Request, ends: Indices, yielding: Indices, rows: Indices) -> Indices:
        """Slacks for these limits, of which the flows at `ends` come first."""
        if (relief := request.relief) is None:
            return ends[:0]
        most, allowed = relief.most[yielding], self._rating[ends] - request.margin[ends]
        most[: len(ends)] *= (2 * allowed + most[: len(ends)]) / (2 * self._rating[ends])
        slacks = model.add_variables(np.zeros(len(most)), 0.0, most, relief.weight[yielding], relief.weight[yielding])
        model.add_entries(rows, slacks, -1.0)
        return slacks

    def _add_shedding(self, model: Assembly, relief: Relief | None, balance: Indices) -> tuple[Indices, Indices]:
        if relief is None or relief.shed_weight is None:
            return balance[:0], balance[:0]
        load = self.prepared.network.buses.load
        at = np.flatnonzero(load.real > 0)
        sheds = model.add_variables(np.zeros(len(at)), 0.0, load.real[at], relief.shed_weight, relief.shed_weight)
        model.add_entries(balance[at], sheds, -1.0)
        model.add_entries(balance[len(load) + at], sheds, -load.imag[at] / load.real[at])
        return at, sheds


def _add_soft_rows(model: Assembly, cuts: SoftRows, start: Iterate) -> Indices:
    groups, first_row, of_row = np.unique(cuts.group, return_index=True, return_inverse=True)
    needed = np.zeros(len(groups))
    np.maximum.at(needed, of_row, cuts.matrix @ start.variables - cuts.upper)
    unused = np.maximum(cuts.penalty[first_row] - np.bincount(of_row, cuts.multiplier, len(groups)), 0)
    slacks = model.add_variables(needed, 0.0, np.inf, cuts.penalty[first_row], unused)
    rows, entries = model.add_rows(-np.inf, cuts.upper, cuts.multiplier), cuts.matrix.tocoo()
    model.add_entries(rows[entries.row], entries.col, entries.data)
    model.add_entries(rows, slacks[of_row], -1.0)
    if cuts.curvature is not None:
        model.add_cones(replace(cuts.curvature, row=rows[cuts.curvature.row]))
    return rows


def _pressure(cuts: SoftRows | None, start: Iterate) -> float:
    """How far the start is from complementarity with the cuts."""
    if cuts is None:
        return 0.0
    violation = cuts.matrix @ start.variables - cuts.upper
    return float(np.maximum(violation, 0) @ np.maximum(cuts.penalty - cuts.multiplier, 0))
