"""Set points, with the voltages that go with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from scopf_daemon.grid.arrays import Complexes, Floats
from scopf_daemon.grid.network import Network


@dataclass(frozen=True, eq=False)
class Dispatch:
    p: Floats  # by generator, per unit
    q: Floats  # a set point only where the bus is not regulated
    voltage: Complexes  # by bus; its magnitude is the set point at regulated buses, the rest is a first guess
    levers: Mapping[str, float] = field(default_factory=dict)  # by id; see `security.levers`
    # By bus: the magnitude that is left of the set point where a reactive limit holds it back, and otherwise NaN.
    q_limited_voltage: Floats | None = None

    @property
    def is_q_limited(self) -> bool:
        """Whether the intact grid holds its units to their reactive limits."""
        return self.q_limited_voltage is not None and not np.isnan(self.q_limited_voltage).all()

    @property
    def solved_voltage(self) -> Complexes:
        if (size := self.q_limited_voltage) is None:
            return self.voltage
        return np.where(np.isnan(size), self.voltage, size * np.exp(1j * np.angle(self.voltage)))

    @classmethod
    def of_case(cls, network: Network) -> "Dispatch":
        """The set points that came with the network. Where a bus's units disagree, the last one counts."""
        generators, guess = network.generators, network.buses.voltage
        magnitude = np.where(abs(guess) > 0, abs(guess), 1.0)
        regulating = network.regulated[generators.bus] & (generators.v_set > 0) & generators.in_service
        magnitude[generators.bus[regulating]] = generators.v_set[regulating]
        return cls(generators.p, generators.q, magnitude * np.exp(1j * np.angle(guess)))
