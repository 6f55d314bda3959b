"""The DC model's linear programme in Pyomo. It grows row by row, and the solver keeps its basis in between."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.network import Generators
from scopf_daemon.methods.costs import tangents
from scopf_daemon.optimize.linear_solver import LinearSolver, weighted_sum

_FIRST_TANGENTS = 5
_COST_TOLERANCE = 1e-7


class DcProgramme:
    """Polynomial costs lie above tangents, which are added until they are exact at the optimum."""

    def __init__(self, units: Generators, price: float, demand: float, solver: str) -> None:
        self._units, self._price, self._model = units, price, pyo.ConcreteModel()
        self.solver = LinearSolver(solver)
        model, every = self._model, range(len(units))
        lowest, highest = (np.where(units.is_converter, units.p, edge).tolist() for edge in (units.p_min, units.p_max))
        model.p = pyo.Var(every, bounds=lambda _, at: (lowest[at], highest[at]))
        model.smooth_cost, model.line_cost, model.slack = pyo.Var(every), pyo.Var(every), pyo.VarList(bounds=(0, None))
        model.rows = pyo.ConstraintList()
        model.rows.add(pyo.quicksum(model.p.values()) == demand)
        for unit, line in zip(*np.nonzero(np.isfinite(units.cost_slopes)), strict=True):
            self._add_cost_line(model.line_cost, unit, units.cost_slopes[unit, line], units.cost_intercepts[unit, line])
        has_lines = np.isfinite(units.cost_slopes).any(axis=1)
        self._costs = [*model.smooth_cost.values(), *(model.line_cost[at] for at in np.flatnonzero(has_lines).tolist())]
        self._weights = [1.0] * len(self._costs)
        model.objective = pyo.Objective(expr=0)
        is_curved = units.cost_polynomial[:, 2:].any(axis=1)
        for step, part in enumerate(np.linspace(0, 1, _FIRST_TANGENTS)):
            reach = np.clip([units.p_min, units.p_max], -abs(demand), abs(demand))
            self._add_tangents(
                reach[0] + part * (reach[1] - reach[0]), np.flatnonzero(is_curved | (step == 0)).tolist()
            )

    def add_row(self, slope: Floats, upper: float, penalty: float) -> None:
        """slope @ p <= upper, which gives way at this many typical prices."""
        at, slack = np.flatnonzero(abs(slope) > 1e-9).tolist(), self._model.slack.add()
        self._model.rows.add(
            weighted_sum([*slope[at].tolist(), -1.0], [*(self._model.p[unit] for unit in at), slack]) <= upper
        )
        self._costs.append(slack)
        self._weights.append(penalty)

    def solve(self) -> Floats | None:
        """The units' outputs. None if they cannot meet the demand."""
        model = self._model
        model.objective.set_value(weighted_sum(self._weights, self._costs))
        while True:
            if not self.solver.solve(model):
                return None
            p, smooth = (np.array([one.value for one in table.values()]) for table in (model.p, model.smooth_cost))
            slope, intercept = tangents(self._units.cost_polynomial, p)
            short = (slope * p + intercept) / self._price - smooth
            too_low = np.flatnonzero(short > max(_COST_TOLERANCE * abs(smooth).sum() / len(p), 1e-6))
            if not len(too_low):
                return p
            self._add_tangents(p, too_low.tolist())

    def _add_tangents(self, p: Floats, chosen: Sequence[int]) -> None:
        slope, intercept = tangents(self._units.cost_polynomial, p)
        for unit in chosen:
            self._add_cost_line(self._model.smooth_cost, unit, slope[unit], intercept[unit])

    def _add_cost_line(self, costs: Any, unit: int, slope: float, intercept: float) -> None:
        line = weighted_sum([float(slope) / self._price, -1.0], [self._model.p[int(unit)], costs[int(unit)]])
        self._model.rows.add(line <= -float(intercept) / self._price)
