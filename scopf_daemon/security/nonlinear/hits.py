"""What the screens list from a solved batch."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, Table
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.quantities import Screen
from scopf_daemon.security.nonlinear.scenarios import StateFamily
from scopf_daemon.security.nonlinear.screen import STRESS_POINTS, stress_states, widened


@dataclass(frozen=True, eq=False)
class Hits(Table):
    """What the screen lists. A state that may collapse is listed with that limit."""

    contingency: Indices
    limit: Indices
    excess: Floats
    std: Floats
    score: Floats  # positive where the pair may be over its budget
    bend: Floats  # [pair, stress point], positive where it harms
    weakest: Indices  # the state's least certain voltage, as a quantity

    @classmethod
    def none(cls) -> "Hits":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(whole, whole, real, real, real, np.zeros((0, len(STRESS_POINTS))), whole)


def linear_hits(batch: Batch, chosen: Indices, screen: Screen, record: Floats) -> Hits:
    """After `Batch.read`. See `find_hits` for the record."""
    lane, limit, numbers = batch.find_hits(screen, record, len(chosen))
    excess, std, score = numbers.T
    return Hits(chosen[lane], limit, excess, std, score, np.zeros((len(lane), len(STRESS_POINTS))), lane)


def stressed_hits(family: StateFamily, batch: Batch, chosen: Indices, screen: Screen, record: Floats) -> Hits:
    """As `linear_hits`, with deviations that the stress points have widened."""
    limits, readings, stress = family.limits, batch.readings, stress_states(batch, family.space, family.radius)
    std = np.sqrt(np.maximum(readings.variance, 0.0))
    readings.variance[:] = widened(std, abs(stress.bend).max(axis=0)) ** 2
    lane, limit, numbers = batch.find_hits(screen, record, len(chosen))
    quantity, at_risk = limits.quantity[limit], np.flatnonzero(stress.may_collapse[: len(chosen)])
    weakest = readings.voltages + readings.variance[limits.voltage_quantities].argmax(axis=0)
    bend = stress.bend[:, quantity, lane].T * limits.sign[limit, None]
    hits = Hits(chosen[lane], limit, numbers[:, 0], std[quantity, lane], numbers[:, 2], bend, weakest[lane])
    ones, no_bend = np.ones(len(at_risk)), np.zeros((len(at_risk), len(STRESS_POINTS)))
    return hits.join(Hits(chosen[at_risk], 0 * at_risk + limits.collapse, -ones, ones, ones, no_bend, weakest[at_risk]))
