"""The standing plan: earlier set points, carried over to the grid as it is now forecast."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.network import Network
from scopf_daemon.security.levers import shift_id
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.scenario import Scenario, of_kind

LEAST_CURTAILMENT_MW = 0.1  # an interior-point solver stops just short of a limit


class UnitSetPoint(NamedTuple):
    bus: str
    p_mw: float
    q_mvar: float
    held_back: bool  # told to stay under its upper limit


@dataclass(frozen=True, eq=False)
class SetPoints:
    """By element id, so that they outlast changes to the grid."""

    units: dict[str, UnitSetPoint]  # those that run
    voltages: dict[str, tuple[float, float]]  # magnitude and angle
    levers: dict[str, float] = field(default_factory=dict)
    shed_mw: dict[str, float] = field(default_factory=dict)  # by bus; the standing plan does not count on it

    @classmethod
    def of_case(cls, network: Network) -> "SetPoints":
        """Of a network with all the case's rows."""
        every = cls.recommended(network, Dispatch.of_case(network))
        running = network.generators.take(network.generators.in_service).ids
        return replace(every, units={unit: every.units[unit]._replace(held_back=False) for unit in running})

    @classmethod
    def recommended(cls, network: Network, dispatch: Dispatch) -> "SetPoints":
        units, base = network.generators, network.base_mva
        held_back = (units.p_max - dispatch.p) * base > LEAST_CURTAILMENT_MW
        buses = (network.buses.ids[bus] for bus in units.bus)
        points = map(
            UnitSetPoint, buses, (dispatch.p * base).tolist(), (dispatch.q * base).tolist(), held_back.tolist()
        )
        voltages = zip(abs(dispatch.voltage).tolist(), np.angle(dispatch.voltage).tolist(), strict=True)
        return cls(
            dict(zip(units.ids, points, strict=True)),
            dict(zip(network.buses.ids, voltages, strict=True)),
            dict(dispatch.levers),
        )

    def measured(self, network: Network, outlook: Outlook) -> "SetPoints":
        """Measurements take the place of these set points. So does the case, for an id now at another bus."""
        last, case = self._of_snapshot(network) if outlook.measurements.has_snapshot else self, network.generators
        units, voltages = dict(last.units), dict(last.voltages)
        outputs = of_kind(outlook, "setpoint")
        for row, unit in enumerate(case.ids):
            bus, q_mvar = network.buses.ids[case.bus[row]], float(case.q[row]) * network.base_mva
            if unit in units and units[unit].bus != bus:
                units[unit] = UnitSetPoint(bus, float(case.p[row]) * network.base_mva, q_mvar, False)
            if unit in outputs:
                units[unit] = UnitSetPoint(bus, outputs[unit], units[unit].q_mvar if unit in units else q_mvar, True)
        for bus, size in of_kind(outlook, "voltage").items():
            voltages[bus] = size, voltages.get(bus, (size, 0.0))[1]
        return SetPoints(units, voltages, last.levers)

    def _of_snapshot(self, network: Network) -> "SetPoints":
        """A snapshot has its shifters' taps too, but no participation factors."""
        found, taps = SetPoints.of_case(network), {shift_id(one.branch) for one in network.shifters}
        units = {unit: point._replace(held_back=True) for unit, point in found.units.items()}
        return SetPoints(units, found.voltages, {id_: one for id_, one in self.levers.items() if id_ not in taps})

    def carried_to(self, scenario: Scenario) -> Dispatch:
        """Fed units give what is available unless they were curtailed; newly started ones give their minimum."""
        network = scenario.problem.network
        units, fallback, base = network.generators, Dispatch.of_case(network), network.base_mva
        p, q = np.clip(0.0, units.p_min, units.p_max), np.clip(fallback.q, units.q_min, units.q_max)
        for row, unit in enumerate(units.ids):
            if point := self.units.get(unit):
                p[row], q[row] = point.p_mw / base, point.q_mvar / base
            if unit in scenario.fed_units:
                p[row] = min(p[row], units.p_max[row]) if point and point.held_back else units.p_max[row]
        for link in network.links:  # both ends follow what the from end takes
            if (ends := positions(link.converters, units.ids)).min() >= 0:
                p[ends[0]] = p[ends[0]] if link.converters[0] in self.units else units.p[ends[0]]
                p[ends[1]] = link.received(-p[ends[0]])
        size, angle = np.array([self.voltages.get(bus, (np.nan, np.nan)) for bus in network.buses.ids]).T
        return Dispatch(p, q, np.where(np.isnan(size), fallback.voltage, size * np.exp(1j * angle)), self.levers)

    def outputs(self, scenario: Scenario) -> dict[str, float]:
        """Per unit, by id: where the units' ramps start. A fed unit that was not curtailed has followed the weather."""
        units, p = scenario.problem.network.generators, self.carried_to(scenario).p.tolist()
        return dict(zip(units.ids, p, strict=True))
