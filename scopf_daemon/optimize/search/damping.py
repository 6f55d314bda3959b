"""The trust region: how far each set point may move in one round."""

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.optimize.request import Answer, Box
from scopf_daemon.security.operating_point import Prepared

FIRST_RADIUS, WARM_RADIUS = 0.3, 0.03
_VOLTAGE_SPAN = 0.1  # the reach of a voltage set point at radius 1; a power's is twice its range
_SPRING = 30.0  # the gain, for a move by a whole span, that stretches an elastic region to its reach
# Twice the cost of a damped move by a whole span, in the typical price of that span for a power, and of one regulated
# bus's share of the load for a voltage.
_POWER_DAMPING, _VOLTAGE_DAMPING = 0.4, 1.5
_SHARE_SPAN = 8.0  # in equal shares
_RANGES = (1e-3, 10.0)  # p.u.


class Region:
    """Cuts are straight, so set points that cost next to nothing swing from edge to edge, and breach other pairs each
    time. Damping stands in for the curvature that cuts lack. It is for a search that follows an earlier optimum.
    """

    def __init__(self, prepared: Prepared, damped: bool = False) -> None:
        network, layout = prepared.network, prepared.layout
        units, span = network.generators, np.full(layout.size, _VOLTAGE_SPAN)
        span[layout.p] = 2 * np.clip(units.p_max - units.p_min, *_RANGES)
        span[layout.q] = 2 * np.clip(network.sum_by_bus(units.q_max - units.q_min), *_RANGES)
        levers = prepared.levers
        span[layout.lever] = np.maximum(levers.upper - levers.lower, _RANGES[0])
        span[layout.lever][levers.share] = np.minimum(
            _SHARE_SPAN / max(len(levers.unit), 1) + levers.value[levers.share], 1
        )
        self._controls, self._span = layout.controls, span[layout.controls]
        damping, load = _POWER_DAMPING / span, abs(network.demand.real).sum() / max(network.regulated.sum(), 1)
        damping[layout.v] = _VOLTAGE_DAMPING * load / _VOLTAGE_SPAN**2
        self._damping, self._centre = damped * damping[layout.controls], np.zeros(0)
        self.radius = self._widest_insecure = FIRST_RADIUS

    @property
    def reach(self) -> Floats:
        """By control."""
        return np.asarray(self.radius * self._span)

    def around(self, centre: Floats, elastic: bool = False) -> Box:
        """An elastic region is a spring in a wide box: it yields where the intact grid needs more than the reach."""
        reach, stiffness = np.full(len(centre), np.inf), np.zeros(len(centre))
        reach[self._controls] = self._span if elastic else self.reach
        stiffness[self._controls] = elastic * _SPRING / (self.reach * self._span) + self._damping
        self._centre = centre[self._controls]
        return Box(centre, reach, stiffness)

    def resize(self, move: Floats, ratio: float, settling: bool, insecure: bool) -> None:
        """After a move that brought this ratio of the foreseen gain.

        Penalties that stay in force pull set points to the region's edge, so on an insecure grid it does not regrow.
        """
        step = float(abs(move[self._controls] / self._span).max())
        if ratio < 0.25 or settling:
            self.radius = (0.25 if settling else 0.5) * min(self.radius, max(step, 0.1 * self.radius))
            self._widest_insecure = self.radius
        elif ratio > 0.7 and step > 0.9 * self.radius:
            self.radius = max(self.radius, min(self._widest_insecure if insecure else 1.0, 2 * self.radius))

    def restraint(self, answer: Answer) -> float:
        """The most that the programme could have gained with no trust region, and what one more damped move would."""
        move = answer.iterate.variables[self._controls] - self._centre if len(self._centre) else 0 * self._span
        return float(abs(answer.on_box[self._controls]) @ self._span + self._damping @ move**2)
