"""What the name of a series stands for in a study."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Literal, NamedTuple
from unicodedata import normalize

import numpy as np

from scopf_daemon.formats.forecasts import ACTUAL
from scopf_daemon.formats.messages import did_you_mean
from scopf_daemon.grid.arrays import Flags
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Buses, Network

Kind = (
    Literal["load", "area_load", "bus_load", "source", "availability"]
    | Literal["status", "pmax", "pmin", "branch_status", "rating", "emergency_rating", "setpoint", "voltage"]
    | Literal["schedule"]
)
LOADS = ("bus_load", "area_load", "load")  # narrowest first
UNCERTAIN = (*LOADS, "source", "availability")
MEASURED = ("setpoint", "voltage")
LIMITS = ("status", "branch_status", "rating", "emergency_rating", "pmax", "pmin")  # what a snapshot reports too

_OF_UNITS: dict[str, Kind] = {
    "": "availability",
    "status:": "status",
    "pmax:": "pmax",
    "pmin:": "pmin",
    "setpoint:": "setpoint",
    "schedule:": "schedule",
}
_OF_BRANCHES: dict[str, Kind] = {
    "status:": "branch_status",
    "rating:": "rating",
    "emergency_rating:": "emergency_rating",
}
_FORMS = (
    "load, load:area:N (an area with load), load:BUS, a source's name, a unit's id or name, any of those after "
    "actual:, status:, pmax:, pmin:, setpoint: or schedule: before a unit, status:, rating: or emergency_rating: "
    "before a branch, or voltage:BUS"
)


class Target(NamedTuple):
    kind: Kind
    key: str = ""  # an area's number, an element's id, or a source's name


def load_members(buses: Buses, target: Target) -> Flags:
    if target.kind == "bus_load":
        return np.asarray(np.arange(len(buses)) == buses.ids.index(target.key))
    return buses.in_service & (buses.area == int(target.key)) if target.key else buses.in_service


class Catalog:
    def __init__(self, network: Network, source_names: Iterable[str], renamed: Mapping[str, str] | None = None) -> None:
        """`renamed` has a snapshot's own ids. They count too, where they are no other element's."""
        buses = network.buses
        self._by_id: dict[str, Target] = {}
        self._by_name: dict[str, list[Target]] = {}
        loaded = buses.in_service & (buses.load.real > 0)
        if loaded.any():
            self._by_id["load"] = Target("load")
        for area in np.unique(buses.area[loaded]):
            self._by_id[f"load:area:{area}"] = Target("area_load", str(area))
        for bus in buses.take(buses.in_service).ids:
            self._by_id[f"load:{short_id(bus)}"] = Target("bus_load", bus)
        for bus in buses.take(buses.holds_voltage).ids:
            self._by_id[f"voltage:{short_id(bus)}"] = Target("voltage", bus)
        for table, kinds in ((network.generators, _OF_UNITS), (network.branches, _OF_BRANCHES)):
            for element, name in zip(table.ids, table.names, strict=True):
                for prefix, kind in kinds.items():
                    self._by_id[prefix + element] = Target(kind, element)
                    self._by_name.setdefault(normalize("NFC", prefix + name), []).append(Target(kind, element))
        for name in source_names:
            self._by_name.setdefault(normalize("NFC", name), []).append(Target("source", name))
        for (own, id_), prefix in product((renamed or {}).items(), {*_OF_UNITS, *_OF_BRANCHES}):
            if prefix + id_ in self._by_id and prefix + own not in self._by_id:
                self._by_name.setdefault(prefix + own, [self._by_id[prefix + id_]])
        self._in_any_case: dict[str, set[Target]] = {}
        for name, targets in (*((id_, [one]) for id_, one in self._by_id.items()), *self._by_name.items()):
            self._in_any_case.setdefault(name.casefold(), set()).update(targets)
        self._names = {target: name for name, target in self._by_id.items()}
        named = reversed(self._by_name.items())  # an element's own name comes before a snapshot's id for it
        self._names.update((targets[0], name) for name, targets in named if len(targets) == 1)

    def name(self, target: Target) -> str:
        """The element's own name where that is unique, which outlasts a reordering of the case."""
        return self._names.get(target, target.key)

    def has(self, target: Target) -> bool:
        return target in self._names

    def is_actual(self, series: str) -> bool:
        return series.startswith(ACTUAL) and series not in self._by_name

    def knows(self, series: str) -> bool:
        plain = series.removeprefix(ACTUAL)
        return any(normalize("NFC", name).casefold() in self._in_any_case for name in (series, plain))

    def is_spelled_so(self, series: str) -> bool:
        return series in self._by_id or normalize("NFC", series) in self._by_name

    def find(self, series: str) -> Target:
        """For `actual:NAME`, what NAME stands for."""
        if series in self._by_id:
            return self._by_id[series]
        if self.is_actual(series) and not series.startswith(2 * ACTUAL):
            return self.find_uncertain(series.removeprefix(ACTUAL))
        name = normalize("NFC", series)
        targets = self._by_name.get(name) or sorted(self._in_any_case.get(name.casefold(), ()))
        if len(targets) == 1:
            return targets[0]
        if targets:
            meanings = ", ".join(target.key for target in targets[:10])
            raise InputError(f"series {series!r} is ambiguous between {meanings}; use the id")
        hint = did_you_mean(series[:60], [*self._by_id, *self._by_name])
        raise InputError(f"unknown series {series[:60]!r}; expected {_FORMS}{hint}")

    def find_uncertain(self, series: str) -> Target:
        target = self.find(series)
        if target.kind not in UNCERTAIN:
            raise InputError(f"{series} is not a load, a source or a unit's available power")
        return target
