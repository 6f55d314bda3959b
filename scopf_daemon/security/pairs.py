"""Pairs of a state and a limit, with their risks."""

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import NDArray

from scopf_daemon.grid.arrays import Floats, Indices, Table
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.security.limits import Limits, Terms

INTACT_STATE = -1  # in place of a contingency's number
LINEARISED = -1  # in place of a row of `TailPoints`


@dataclass(frozen=True, eq=False)
class Pairs(Table):
    """In per unit. For collapse, the excess is minus the distance to it in standard deviations."""

    contingency: Indices
    limit: Indices
    excess: Floats  # at the forecast
    std: Floats  # linearised there
    risk: Floats
    probability: Floats  # that the limit is exceeded
    mean_violation: Floats
    margin: Floats  # the risk is as allowed where the excess is minus this; it can be negative
    tail: Indices  # where the risk arises, as a row of the `TailPoints` that came with the pairs

    @classmethod
    def none(cls) -> "Pairs":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(whole, whole, real, real, real, real, real, real, whole)

    @classmethod
    def not_applying(cls, contingency: int, limits: int) -> "Pairs":
        """A row for each limit."""
        real = np.zeros((6, limits))
        state, tail = np.full(limits, contingency), np.full(limits, LINEARISED)
        return cls(state, np.arange(limits), real[0] - np.inf, real[1], real[2], real[3], real[4], real[5], tail)

    def overwrite(self, rows: Indices, by: "Pairs") -> None:
        for column in fields(self):
            getattr(self, column.name)[rows] = getattr(by, column.name)

    @classmethod
    def linearised(
        cls,
        limits: Limits,
        terms: Terms,
        contingency: Indices,
        limit: Indices,
        excess: Floats,
        std: Floats,
        allowed: Floats,
    ) -> "Pairs":
        """As if each excess were linear in the errors. `allowed` is the risk that the margins are for."""
        risk, margin = limits.risk(terms, limit, excess, std), limits.margin(terms, limit, std, allowed)
        chance, size = limits.probability(excess, std), limits.mean_violation(excess, std)
        return cls(contingency, limit, excess, std, risk, chance, size, margin, np.full(len(limit), LINEARISED))


@dataclass(frozen=True, eq=False)
class TailPoints(Table):
    """[row, point]: errors that are responsible for a pair's risk.

    The mean, over those that have a factor, of factor * quantity follows the set points as the
    pair's excess plus its margin does.
    """

    direction: NDArray[np.float32]  # [row, point, coordinate]; single precision halves the largest array of a sweep
    position: Floats  # along it
    spread: Floats  # the size of the errors across it
    quantity: Indices
    factor: Floats


TAIL_POINTS = LANES  # in each row, so that a row is one batch


def no_tail_points(coordinates: int) -> TailPoints:
    whole, real = np.zeros((0, TAIL_POINTS), np.int64), np.zeros((0, TAIL_POINTS))
    return TailPoints(np.zeros((0, TAIL_POINTS, coordinates), np.float32), real, real, whole, real)
