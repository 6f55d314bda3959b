"""What the readers of all sections share."""

import math
from collections import Counter
from dataclasses import dataclass, field

from scopf_daemon.formats.networks.draft import Bus, Draft, Unit
from scopf_daemon.formats.networks.psse.layouts import numbered
from scopf_daemon.formats.networks.psse.records import Record

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED_BUS = 1, 2, 3, 4
_RATINGS = numbered("RATE", 12).split()


@dataclass
class Case:
    draft: Draft
    buses: dict[int, Bus] = field(default_factory=dict)
    bus_types: dict[str, int] = field(default_factory=dict)  # by id
    machines: dict[tuple[int, str], Unit] = field(default_factory=dict)  # by bus and machine id in upper case
    machine_mva: dict[str, float] = field(default_factory=dict)  # by id
    _uses: Counter[str] = field(default_factory=Counter)

    def bus(self, record: Record, name: str) -> Bus:
        """A minus sign marks the metered end. An unknown bus is a fault, and a loose one stands in for it."""
        number = abs(record.whole(name))
        if number not in self.buses:
            record.fault(name, f"there is no bus {number}")
        return self.buses.get(number) or Bus(id=f"bus:{number}")

    def machine(self, record: Record, bus: str, label: str, what: str) -> Unit | None:
        """The unit that a record of another file is about."""
        key = abs(record.whole(bus)), record.text(label, "1").upper()
        if key not in self.machines:
            self.draft.account.note(f"{what} of units that the RAW file lacks are left out", f"gen:{key[0]}-{key[1]}")
        return self.machines.get(key)

    def new_id(self, kind: str, *parts: Bus | str) -> str:
        id_ = f"{kind}:" + "-".join(part if isinstance(part, str) else part.id.removeprefix("bus:") for part in parts)
        self._uses[id_] += 1
        if self._uses[id_] > 1:
            id_ += f"#{self._uses[id_]}"
            self.draft.account.warn("elements that repeat an earlier one's id are kept beside it, and numbered", id_)
        return id_

    def note(self, record: Record, what: str) -> None:
        if record.in_service:
            self.draft.account.note(what, record.element)

    def warn(self, record: Record, what: str, fields: str = "") -> None:
        """Warn of the record's element, if it is in service. The warning speaks for the fields that are named."""
        record.skip(fields)
        if record.in_service:
            self.draft.account.warn(what, record.element)

    def per_unit(self, record: Record, name: str, default: float = 0.0) -> float:
        return record.number(name, default) / self.draft.base_mva

    def limit(self, record: Record, name: str, default: float = 0.0) -> float:
        return record.number(name, default, is_limit=True) / self.draft.base_mva

    def power(self, record: Record, real: str, imaginary: str) -> complex:
        return complex(self.per_unit(record, real), self.per_unit(record, imaginary))

    def ratings(self, record: Record) -> tuple[float, float]:
        """Normal and emergency."""
        normal, *emergency = (self.limit(record, name) for name in _RATINGS[:3])
        if normal < 0:
            record.fault("RATE1", "a rating cannot be negative")
        others = [rating for name in _RATINGS[3:] if record.raw(name) and (rating := self.limit(record, name)) > 0]
        if not normal and (others or any(emergency)):
            self.warn(record, "branches whose first rating is 0 have no limit, though they have other ratings")
        elif others and min(others) < normal:
            self.warn(record, "ratings 4 to 12 are not used, though lower than the first")
        elif others:
            self.note(record, "ratings 4 to 12 are not used")
        return normal or math.inf, max(emergency)

    def set_point(self, unit: Unit, bus: Bus, record: Record, voltage: str, remote: str) -> float:
        """The voltage that a unit holds at its own bus."""
        if record.whole(remote, 0):
            other = self.bus(record, remote)
            if other.id != bus.id and self.bus_types.get(other.id) in (LOAD_BUS, GENERATOR_BUS):
                if unit.q_min < unit.q_max:
                    what = "units that regulate a remote bus hold their own, at the file's voltage"
                    self.warn(record, what, f"{voltage} NREG RMPCT")
                return abs(bus.voltage)
        return record.positive(voltage, 1.0) if unit.in_service else max(record.number(voltage, 1.0), 0.0)


def reactive_ratio(record: Record, name: str) -> float:
    """Q over P at a power factor, whose sign it takes."""
    factor = record.number(name, 1.0)
    if not 0 < abs(factor) <= 1:
        record.fault(name, f"{factor:g} is not a power factor")
        return 0.0
    return math.sqrt(1 - factor**2) / factor
