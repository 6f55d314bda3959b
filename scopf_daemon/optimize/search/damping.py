"""Step control: a quadratic cost on each control's move from the search's centre.

It makes a programme move only what pays, so that cuts stay near where they were made, and unlike a box it never makes
the programme infeasible. Each control has its own factor, as in the method of moving asymptotes: one that swings
across a kink or a valley is damped more, and one that keeps its way is damped less.
"""

import numpy as np

from scopf_daemon.grid.arrays import Floats, scatter
from scopf_daemon.optimize.request import Proximal
from scopf_daemon.optimize.search.parameters import SearchParameters
from scopf_daemon.security.operating_point import Prepared


class Damping:
    """All arrays are by variable, and zero but at the controls and the reactive outputs."""

    def __init__(self, prepared: Prepared, parameters: SearchParameters) -> None:
        network, layout, levers = prepared.network, prepared.layout, prepared.levers
        units, span, ranges = network.generators, np.full(layout.size, parameters.voltage_span), parameters.power_spans
        span[layout.p] = 2 * np.clip(units.p_max - units.p_min, *ranges)
        span[layout.q] = 2 * np.clip(network.sum_by_bus(units.q_max - units.q_min), *ranges)
        span[layout.lever] = np.maximum(levers.upper - levers.lower, ranges[0])
        above = parameters.share_span / max(len(levers.unit), 1)
        span[layout.lever][levers.share] = np.minimum(levers.value[levers.share] + above, 1)
        unit, load = parameters.power_damping / span, abs(network.demand.real).sum() / max(network.regulated.sum(), 1)
        unit[layout.v] = parameters.voltage_damping * load / parameters.voltage_span**2
        # A PV bus's reactive output is damped too: it shows the moves between near set points that make buses switch.
        unit[layout.q] = parameters.reactive_damping / span[layout.q]
        damped = np.union1d(layout.controls, layout.q.start + layout.unit_buses)
        self._span, self._unit = (scatter(one[damped], damped, layout.size) for one in (span, unit))
        self._most_carried = np.full(layout.size, parameters.carried_voltage_damping)
        self._most_carried[layout.p.start :] = parameters.carried_damping
        self._parameters, self._last_move = parameters, self._span * parameters.first_move
        # With no outage there are no cuts, and nothing to damp until margins are seen to swing.
        self._first = 1.0 if len(prepared.outages) else parameters.damping_range[0]
        self.factor, self._has_moved = np.full(layout.size, self._first), False

    @property
    def reach(self) -> Floats:
        """How far each control may be expected to move in the next round."""
        return np.maximum(self._parameters.cut_reach * abs(self._last_move), self._parameters.least_reach * self._span)

    def around(self, centre: Floats, settling: int = 0) -> Proximal:
        return Proximal(centre, self._unit * self.factor * self._parameters.settling_growth**settling)

    def resume(self, factor: Floats) -> None:
        self.factor = np.clip(factor, self._parameters.damping_range[0], self._most_carried)

    def follow(self, move: Floats) -> None:
        """After a step that was taken."""
        parameters, move = self._parameters, move * (self._span > 0)
        way = np.sign(move * self._last_move) * (abs(move) > parameters.noise) * self._has_moved
        self._scale(np.select([way < 0, way > 0], [parameters.reversal_growth, 1 / parameters.advance_relief], 1.0))
        self._last_move, self._has_moved = move, True

    def tighten(self, move: Floats, error: float) -> None:
        """After a step whose merit was this much worse than foreseen. Controls that hardly moved are not blamed."""
        parts = self._unit * self.factor * move**2
        growth = np.clip(2 * error / max(parts.sum(), 1e-300), *self._parameters.failure_growth)
        typical = parts @ parts / max(parts.sum(), 1e-300)
        self._scale(growth ** np.minimum(parts / max(self._parameters.blamed_part * typical, 1e-300), 1.0) ** 0.5)

    def _scale(self, by: Floats | float) -> None:
        self.factor = np.clip(self.factor * by, *self._parameters.damping_range)
