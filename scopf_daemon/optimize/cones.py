"""Terms scale * sqrt(floor^2 + |u|^2) in a programme's rows, with their derivatives."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices


@cache
def lower_triangle(size: int) -> tuple[Indices, ...]:
    return np.tril_indices(size)


@dataclass(frozen=True, eq=False)
class Cones:
    row: Indices
    columns: Indices  # [cone, entry]: the variables u, in rising order
    floor: Floats  # positive, which keeps the term smooth
    scale: Floats

    def _size(self, x: Floats) -> Floats:
        return np.asarray(np.sqrt(self.floor**2 + (x[self.columns] ** 2).sum(axis=1)))

    def values(self, x: Floats) -> Floats:
        return self.scale * self._size(x)

    def jacobian_places(self) -> tuple[Indices, Indices]:
        return np.repeat(self.row, self.columns.shape[1]), self.columns

    def jacobian(self, x: Floats) -> Floats:
        return np.asarray((self.scale / self._size(x))[:, None] * x[self.columns])

    def hessian_places(self) -> tuple[Indices, Indices]:
        first, second = lower_triangle(self.columns.shape[1])
        return self.columns[:, first], self.columns[:, second]

    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        (first, second), size = lower_triangle(self.columns.shape[1]), self._size(x)[:, None]
        direction = x[self.columns] / size
        weight = (multipliers[self.row] * self.scale)[:, None] / size
        return np.asarray(weight * ((first == second) - direction[:, first] * direction[:, second]))
