"""Some states of the grid, ready to be solved at any errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices, positions
from scopf_daemon.powerflow.batch import Batch, SharedFactorization
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.powerflow.model import Start
from scopf_daemon.powerflow.scenarios import Origins, Responses, Scenarios
from scopf_daemon.security.error_space import ErrorSpace
from scopf_daemon.security.limits import Limits, Terms
from scopf_daemon.security.nonlinear.screen import origins_of, read_forecasts
from scopf_daemon.security.workers import Plan, Workers


@dataclass(frozen=True, eq=False)
class StateFamily:
    """States that follow the same rules: the intact grid alone, or the grid after each contingency."""

    workers: Workers
    load: Callable[[Batch, Indices], None]
    shared: SharedFactorization
    start: Start
    space: ErrorSpace
    limits: Limits
    terms: Terms
    radius: float  # in standard deviations; errors further out are too rare to matter to any budget
    is_collapsing: bool = False  # the intact grid breaches its collapse budget


@dataclass(frozen=True, eq=False)
class Found:
    value: Floats  # NaN where there is no solution
    quantity: Indices
    gradient: Floats  # [scenario, coordinate]; no rows unless it was asked for


class SolvedStates:
    def __init__(self, family: StateFamily, contingencies: Indices, for_lines: bool = True) -> None:
        """Only `for_lines` are there directions and values, and reactive limits to narrow."""
        self.family, self.space = family, family.space

        def visit(batch: Batch, chosen: Indices, solved: Flags) -> list[np.ndarray]:
            lanes, by_lane = np.flatnonzero(solved), [*origins_of(batch), *np.zeros((2, LANES, 0))]
            if for_lines:
                batch.read(family.space.sources)
                forecasts = read_forecasts(batch, family.space)
                by_lane = [*forecasts.origins, forecasts.directions, batch.readings.value.T]
            return [chosen[lanes], *(array[lanes] for array in by_lane)]

        _, parts = Plan(family.workers, contingencies, family.load, lambda: visit, family.shared, family.start).solve()
        solved, *origins, directions, values = map(np.concatenate, zip(*parts, strict=True))
        self._contingencies, self.origins = solved.tolist(), Origins(*origins)
        self.directions: Floats = directions  # [state, (total, main transfer), coordinate]
        self.values: Floats = values  # [state, quantity], at the forecast

    def rows_of(self, contingencies: Indices) -> Indices:
        return positions(contingencies.tolist(), self._contingencies)

    def along(
        self,
        state: Indices,
        quantity: Indices,
        directions: Floats,
        distance: Floats,
        with_gradient: bool = False,
        narrowing: Floats | None = None,
    ) -> Found:
        """One scenario for each row of `directions`."""
        row = np.arange(len(state))[:, None]
        return self.solve(
            state, quantity, self.space.errors(directions), row, distance[:, None], with_gradient, narrowing
        )

    def solve(
        self,
        state: Indices,
        quantity: Indices,
        table: Floats,
        row: Indices,
        weight: Floats,
        with_gradient: bool = False,
        narrowing: Floats | None = None,
    ) -> Found:
        """A scenario's errors are the sum of weight[scenario] * table[row[scenario]]."""
        count, sources = len(state), self.space.sources
        narrowing = np.zeros(count) if narrowing is None else narrowing
        scenarios = Scenarios._make(map(np.ascontiguousarray, (state, quantity, table, row, weight, narrowing)))
        out = Responses(np.zeros(count), np.zeros(count, np.int64), np.zeros((count * with_gradient, len(sources.bus))))

        def work(batch: Batch, first: int, stop: int) -> None:
            batch.solve_scenarios(sources, self.origins, scenarios, first, stop, out)

        self.family.workers.share_out(work, count, LANES)
        return Found(out.value, out.quantity, self.space.gradient(out.effect))
