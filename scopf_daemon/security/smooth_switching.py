"""A slope for the voltage set point of a bus that is at its reactive limit after an outage.

The exact one is zero until the set point has moved far enough for the bus to become PV again, however short that way
is. Where going on would relieve a limit, that plateau holds a local search in a poor optimum.
"""

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.batch import Batch


def regaining_slopes(batch: Batch, buses: Indices, reach: float) -> Floats:
    """[lane, bus]: its reactive output by its set point, on average over a move of `reach`. It spoils the factors."""
    size = np.hypot(batch.states.voltage[2 * buses], batch.states.voltage[2 * buses + 1])
    beyond = np.maximum(reach - abs(size - batch.model.v_set[buses, None]), 0) * abs(batch.states.stuck[buses])
    slopes = np.zeros(beyond.shape)
    if (beyond > 0).any():
        rise = batch.voltage_by_reactive(buses) * size
        np.divide(beyond, reach * rise, out=slopes, where=(beyond > 0) & (rise > 0))
    return slopes.T


def across_plateaus(batch: Batch, buses: Indices, lanes: Indices, regaining: Floats) -> Floats:
    """[lane, bus]: what that adds to the gradient by the set points, where it helps. After `Batch.differentiate`."""
    by_reactive, stuck = batch.gradients.by_injection[2 * buses + 1][:, lanes].T, batch.states.stuck[buses][:, lanes].T
    return np.where(stuck * by_reactive > 0, by_reactive * regaining[lanes], 0.0)
