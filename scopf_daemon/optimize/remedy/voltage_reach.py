"""How far each voltage set point can move before its units reach a reactive limit, past which it does nothing."""

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.optimize.remedy.candidate import Candidate
from scopf_daemon.optimize.remedy.constraints import intact_slopes
from scopf_daemon.optimize.remedy.controls import Controls

_BEYOND = 1.5  # times the linear estimate; neighbours that reach their own limits, or move along, lengthen the way
_LEAST, _AFTER_REGAINING, _TOGETHER = 0.003, 0.02, 0.03  # p.u.


class VoltageReach:
    """`lower` and `upper` bound each control's move. Each assessed move corrects them for the set points in it."""

    def __init__(self, given: Candidate, controls: Controls) -> None:
        self._controls = controls
        self.lower, self.upper = np.full(len(controls), -np.inf), np.full(len(controls), np.inf)
        switches = given.point.prepared.problem.rules.reactive_limits == "switch"
        self._is_limited = np.array([one.type == "voltage" for one in controls.all], bool) & switches
        at = np.flatnonzero(self._is_limited)
        self.lower[at], self.upper[at] = self._edges(given, at)

    def widen(self) -> None:
        """Many set points that move together go further than any of them alone."""
        self.lower, self.upper = np.minimum(self.lower, -_TOGETHER), np.maximum(self.upper, _TOGETHER)

    def learn_from(self, found: Candidate) -> None:
        at = np.flatnonzero(self._is_limited & (found.move != 0))
        lower, upper = self._edges(found, at)
        is_raised = found.move[at] > 0
        self.upper[at[is_raised]], self.lower[at[~is_raised]] = upper[is_raised], lower[~is_raised]

    def _edges(self, found: Candidate, at: Indices) -> tuple[Floats, Floats]:
        point, controls = found.point, self._controls
        network, bus = point.prepared.network, np.array([controls.all[one].row for one in at], np.int64)
        units, limit = network.generators, point.prepared.limits.group["qmax"].start + bus
        q, least, most = (network.sum_by_bus(one)[bus] for one in (point.dispatch.q, units.q_min, units.q_max))
        stiffness = controls.gradient(intact_slopes(point, limit, np.ones(len(at))))[np.arange(len(at)), at]
        reached, holds = abs(point.voltage[bus]) - controls.value[at], stiffness > 1e-6
        down, up = (
            np.where(holds, _BEYOND * room / np.maximum(stiffness, 1e-6), _AFTER_REGAINING * (room > 1e-5))
            for room in (q - least, most - q)
        )
        return np.minimum(reached - down, -_LEAST), np.maximum(reached + up, _LEAST)
