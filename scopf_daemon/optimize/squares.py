"""Terms (slope @ (x - centre))^2 / 2 in a programme's rows, with their derivatives. They give a cut its curvature."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.optimize.cones import lower_triangle


@dataclass(frozen=True, eq=False)
class Squares:
    row: Indices
    columns: Indices  # [square, entry], in rising order
    slope: Floats
    centre: Floats

    def _inner(self, x: Floats) -> Floats:
        return np.asarray((self.slope * (x[self.columns] - self.centre)).sum(axis=1))

    def values(self, x: Floats) -> Floats:
        return self._inner(x) ** 2 / 2

    def jacobian_places(self) -> tuple[Indices, Indices]:
        return np.repeat(self.row, self.columns.shape[1]), self.columns

    def jacobian(self, x: Floats) -> Floats:
        return np.asarray(self._inner(x)[:, None] * self.slope)

    def hessian_places(self) -> tuple[Indices, Indices]:
        first, second = lower_triangle(self.columns.shape[1])
        return self.columns[:, first], self.columns[:, second]

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        first, second = lower_triangle(self.columns.shape[1])
        return np.asarray(multipliers[self.row, None] * self.slope[:, first] * self.slope[:, second])
