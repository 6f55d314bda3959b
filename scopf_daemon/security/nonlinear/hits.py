"""What the screens list from a solved batch."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, Table
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.quantities import Screen
from scopf_daemon.security.nonlinear.scenarios import StateFamily
from scopf_daemon.security.nonlinear.screen import BENDS, stress_states, widened

_WEAK_STRAIN, _MOST_WEAK_PLACES = 0.4, 96


@dataclass(frozen=True, eq=False)
class Hits(Table):
    """What the screen lists. A state that may collapse is listed with that limit, once for each weak place."""

    contingency: Indices
    limit: Indices
    excess: Floats
    std: Floats
    score: Floats  # positive where the pair may be over its budget
    bend: Floats  # [pair, stress point], positive where it harms
    place: Indices  # for collapse: a quantity that its own errors strain

    @classmethod
    def none(cls) -> "Hits":
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls(whole, whole, real, real, real, np.zeros((0, BENDS)), whole)


def linear_hits(batch: Batch, chosen: Indices, screen: Screen, record: Floats) -> Hits:
    """After `Batch.read`. See `find_hits` for the record."""
    lane, limit, numbers = batch.find_hits(screen, record, len(chosen))
    excess, std, score = numbers.T
    return Hits(chosen[lane], limit, excess, std, score, np.zeros((len(lane), BENDS)), lane)


def stressed_hits(family: StateFamily, batch: Batch, chosen: Indices, screen: Screen, record: Floats) -> Hits:
    """As `linear_hits`, with deviations that the stress points have widened."""
    limits, readings, stress = family.limits, batch.readings, stress_states(batch, family.space, family.radius)
    std = np.sqrt(np.maximum(readings.variance, 0.0))
    readings.variance[:] = widened(std, abs(stress.bend).max(axis=0)) ** 2
    lane, limit, numbers = batch.find_hits(screen, record, len(chosen))
    quantity = limits.quantity[limit]
    bend = stress.bend[:, quantity, lane].T * limits.sign[limit, None]
    hits = Hits(chosen[lane], limit, numbers[:, 0], std[quantity, lane], numbers[:, 2], bend, quantity)
    at_risk = np.flatnonzero(stress.may_collapse[: len(chosen)])
    if not len(at_risk):
        return hits
    strain = stress.strain[:, at_risk].T
    places = np.argsort(-strain, axis=1, kind="stable")[:, :_MOST_WEAK_PLACES]
    is_weak = (np.take_along_axis(strain, places, axis=1) > _WEAK_STRAIN) | (np.arange(places.shape[1]) == 0)
    state, ones = chosen[at_risk[np.nonzero(is_weak)[0]]], np.ones(is_weak.sum())
    no_bend = np.zeros((len(state), BENDS))
    return hits.join(Hits(state, 0 * state + limits.collapse, -ones, ones, ones, no_bend, places[is_weak]))
