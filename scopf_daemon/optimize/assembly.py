"""Collects a programme's variables and rows, block by block, each with its starting values."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.optimize.backend import Bounds, PrimalDual
from scopf_daemon.optimize.cones import Cones
from scopf_daemon.optimize.squares import Squares

Values = Floats | float


class Assembly:
    def __init__(self) -> None:
        self._variables, self._rows = np.zeros((6, 0)), np.zeros((3, 0))
        self._entries: list[tuple[Indices, Indices, Floats]] = []
        self.cones: list[Cones | Squares] = []

    def add_variables(
        self,
        start: Floats,
        lower: Values,
        upper: Values,
        cost: Values = 0.0,
        on_lower: Values = 0.0,
        on_upper: Values = 0.0,
    ) -> Indices:
        first = self._variables.shape[1]
        self._variables = np.hstack(
            [self._variables, np.broadcast_arrays(start, lower, upper, cost, on_lower, on_upper)]
        )
        return first + np.arange(len(start))

    def add_rows(self, lower: Values, upper: Floats, multiplier: Values = 0.0) -> Indices:
        first = self._rows.shape[1]
        self._rows = np.hstack([self._rows, np.broadcast_arrays(lower, upper, multiplier)])
        return first + np.arange(len(upper))

    def add_entries(self, rows: Indices, columns: Indices, values: Values) -> None:
        self._entries.append((rows, columns, np.broadcast_to(values, rows.shape)))

    def add_cones(self, cones: Cones | Squares) -> None:
        self.cones += [cones] * bool(len(cones.row))

    def shift_rows(self, rows: Indices, by: Floats) -> None:
        for side in self._rows[:2]:
            np.add.at(side, rows, by)

    @property
    def matrix(self) -> csr_array:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        return coo_array((values, (rows, columns)), (self._rows.shape[1], self._variables.shape[1])).tocsr()

    @property
    def cost(self) -> Floats:
        return np.asarray(self._variables[3])

    @property
    def variable_bounds(self) -> Bounds:
        return Bounds(*self._variables[1:3])

    @property
    def row_bounds(self) -> Bounds:
        return Bounds(*self._rows[:2])

    @property
    def start(self) -> PrimalDual:
        return PrimalDual(self._variables[0], self._rows[2], *self._variables[4:])
