"""A network put together element by element, for the readers of all formats but MATPOWER's tables.

Powers and admittances are in per unit, and angles in radians. Each element comes with its `place` in the file, for
messages.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.first_guess import with_fitting_guess
from scopf_daemon.grid.arrays import Complexes, components
from scopf_daemon.grid.energizing import TIE_REACTANCE
from scopf_daemon.grid.equipment import Consumer, Group, Link, MergedBus, Shifter
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import UNLIMITED_POWER, Branches, Buses, FlowLimit, Generators, Network


@dataclass(kw_only=True)
class Bus:
    id: str  # "bus:" and the file's own id
    name: str = ""
    place: str = ""
    in_service: bool = True
    area: int = 1
    zone: int = 1
    base_kv: float = 0.0  # 0 where unknown
    is_reference: bool = False
    fixed_injection: complex = 0j
    shunt: complex = 0j
    v_min: float = 0.9  # 0 and inf at a bus that only the model has, such as a star point
    v_max: float = 1.1
    voltage: complex = 1 + 0j  # a first guess; beyond a phase shift it must have about the right angle
    position: complex = complex(math.nan, math.nan)  # east + j north


@dataclass(kw_only=True)
class Branch:
    """From bus, `from_shunt`, ideal `tap`:1, half the charging, impedance, the other half, `to_shunt`, to bus."""

    id: str
    name: str = ""
    place: str = ""
    label: str = ""  # the circuit, among the branches between its buses
    in_service: bool = True
    from_bus: str
    to_bus: str
    impedance: complex  # may be 0
    charging: float = 0.0
    tap: complex = 1 + 0j
    from_shunt: complex = 0j
    to_shunt: complex = 0j
    rating: float = math.inf
    emergency_rating: float = 0.0  # counts where it is above the rating
    angle_min: float = -math.inf
    angle_max: float = math.inf


@dataclass(kw_only=True)
class Unit:
    id: str
    name: str = ""
    place: str = ""
    label: str = ""  # among the units of its bus
    in_service: bool = True
    bus: str
    p: float = 0.0
    q: float = 0.0
    v_set: float = 0.0  # above 0 where it holds its bus's voltage
    p_min: float = 0.0
    p_max: float = math.inf
    q_min: float = -math.inf
    q_max: float = math.inf
    capacity: float = 0.0  # what a forecast can make available, where that is above `p_max`
    ramp_per_minute: float = math.inf
    weight: float = math.nan  # the file's own share in the response
    is_converter: bool = False
    cost_polynomial: Sequence[float] = ()  # per hour, by power of p in per unit, constant first
    cost_lines: Sequence[tuple[float, float]] = ()  # (slope, intercept); the highest counts


@dataclass
class Draft:
    file: str
    base_mva: float
    flow_limit: FlowLimit = "apparent"  # what the file's ratings limit
    prefers_weights: bool = False  # the units' weights are meant for the response, not only for a power flow's slack
    buses: list[Bus] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    units: list[Unit] = field(default_factory=list)
    consumers: list[Consumer] = field(default_factory=list)  # those in service; they add up to the buses' loads
    links: list[Link] = field(default_factory=list)
    shifters: list[Shifter] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    closed_switches: list[tuple[str, str]] = field(default_factory=list)  # their buses become one
    aliases: dict[str, str] = field(default_factory=dict)  # other words by which the file knows an element, to its id
    area_names: dict[int, str] = field(default_factory=dict)
    account: Account = field(default_factory=Account)

    def add_link(self, link: Link, taken: float, start: Unit, end: Unit) -> None:
        """The units give each converter's bus, status, reactive output and range, and voltage set point."""
        outputs = (-taken, link.received(taken))
        for unit, id_, side, p in zip((start, end), link.converters, ("from", "to"), outputs, strict=True):
            unit.id, unit.name, unit.is_converter = id_, f"{link.name}, {side} end", True
            unit.p = unit.p_min = unit.p_max = p
        self.units += [start, end]
        self.links.append(link)

    def network(self) -> Network:
        self._check()
        row, kept = self._merge()
        units = self._units(row)
        load, holds = np.zeros(len(kept), np.complex128), np.zeros(len(kept), bool)
        np.add.at(load, [row[one.bus] for one in self.consumers], [one.power for one in self.consumers])
        holds[units.bus[units.v_set > 0]] = True
        buses = Buses(**_columns(kept, Buses, load=load, holds_voltage=holds))
        network = Network(
            self.file,
            self.base_mva,
            buses,
            self._branches(row),
            units,
            has_costs=any(len(unit.cost_polynomial) or len(unit.cost_lines) for unit in self.units),
            flow_limit=self.flow_limit,
            prefers_weights=self.prefers_weights,
            consumers=tuple(
                Consumer(one.id, one_line(one.name) or one.id, buses.ids[row[one.bus]], one.power, one.label)
                for one in self.consumers
            ),
            links=tuple(self.links),
            shifters=tuple(self.shifters),
            groups=tuple(self.groups),
            merged_buses=tuple(
                MergedBus(bus.id, one_line(bus.name) or bus.id, into)
                for bus in self.buses
                if (into := buses.ids[row[bus.id]]) != bus.id
            ),
            aliases=self.aliases,
            area_names=self.area_names,
        )
        return self.account.attach_to(with_fitting_guess(network))

    def _check(self) -> None:
        if not self.buses or not self.units:
            raise InputError(f"{self.file}: there is no {'generator' if self.buses else 'bus'}")
        known, seen = {bus.id for bus in self.buses}, set[str]()
        elements: list[Bus | Branch | Unit | Consumer] = [*self.buses, *self.branches, *self.units, *self.consumers]
        faults = []
        for element in elements:
            place = getattr(element, "place", "")
            causes = ["it is there twice"] if element.id in seen else _faults(element, known)
            faults += [f"{self.file}{place and f', {place}'}: {element.id}: {cause}" for cause in causes]
            seen.add(element.id)
        if faults:
            raise InputError.of_all(faults)

    def nodes(self) -> dict[str, int]:
        """Number the buses so that those which closed switches join are equal."""
        is_on = {bus.id: bus.in_service for bus in self.buses}
        at = {bus: position for position, bus in enumerate(is_on)}
        closed = [(at[a], at[b]) for a, b in self.closed_switches if is_on[a] and is_on[b]]
        return dict(zip(at, components(len(at), closed).tolist(), strict=True))

    def _merge(self) -> tuple[dict[str, int], list[Bus]]:
        """Each bus's row, and the buses that stay. The first of a set stands for it, with the narrowest band."""
        node = self.nodes()
        kept: dict[int, Bus] = {}
        for bus in self.buses:
            if (first := kept.get(node[bus.id])) is None:
                kept[node[bus.id]] = Bus(**vars(bus))
                continue
            first.is_reference |= bus.is_reference
            first.fixed_injection += bus.fixed_injection
            first.shunt += bus.shunt
            first.v_min, first.v_max = max(first.v_min, bus.v_min), min(first.v_max, bus.v_max)
            if first.v_min > first.v_max:
                raise InputError(f"{self.file}: {first.id} and {bus.id} are joined, but their voltage bands clash")
        rows = {label: position for position, label in enumerate(kept)}
        return {bus: rows[label] for bus, label in node.items()}, list(kept.values())

    def _branches(self, row: dict[str, int]) -> Branches:
        ends = np.array([(row[one.from_bus], row[one.to_bus]) for one in self.branches], np.int64).reshape(-1, 2).T
        columns = _columns(self.branches, Branches, from_bus=ends[0], to_bus=ends[1])
        columns["impedance"] = without_residue(columns["impedance"])
        columns["emergency_rating"] = np.maximum(columns["rating"], columns["emergency_rating"])
        return Branches(**columns)

    def _units(self, row: dict[str, int]) -> Generators:
        units = self.units
        polynomial = np.zeros((len(units), max(1, *(len(unit.cost_polynomial) for unit in units))))
        lines = np.full((len(units), max(len(unit.cost_lines) for unit in units), 2), np.nan)
        for at, unit in enumerate(units):
            polynomial[at, : len(unit.cost_polynomial)] = unit.cost_polynomial
            lines[at, : len(unit.cost_lines)] = np.reshape(unit.cost_lines, (-1, 2))
        costs = {"cost_polynomial": polynomial, "cost_slopes": lines[..., 0], "cost_intercepts": lines[..., 1]}
        columns = _columns(units, Generators, bus=np.array([row[unit.bus] for unit in units], np.int64), **costs)
        columns["capacity"] = np.maximum(columns["capacity"], columns["p_max"])
        for name in ("p_min", "p_max", "q_min", "q_max", "capacity"):
            columns[name] = np.clip(columns[name], -UNLIMITED_POWER, UNLIMITED_POWER)
        return Generators(**columns)


def without_residue(impedances: Complexes) -> Complexes:
    """Make a tie of an impedance below a tie's own, as rounding leaves in a star's leg. No power flow solves it."""
    return np.where(abs(impedances) < TIE_REACTANCE, 0, impedances)


def _columns(rows: Sequence[Any], table: Any, **given: Any) -> dict[str, Any]:
    kinds = {"Flags": bool, "Indices": np.int64, "Floats": np.float64, "Complexes": np.complex128}
    columns = {
        "ids": tuple(row.id for row in rows),
        "names": tuple(one_line(row.name) or row.id for row in rows),
        **given,
    }
    for column in fields(table):
        if column.name == "labels":
            columns["labels"] = tuple(row.label for row in rows)
        elif column.name not in columns:
            columns[column.name] = np.array([getattr(row, column.name) for row in rows], kinds[str(column.type)])
    return columns


def _faults(element: Bus | Branch | Unit | Consumer, buses: set[str]) -> list[str]:
    values = vars(element)
    faults = [
        f"there is no {bus}" for key in ("bus", "from_bus", "to_bus") if (bus := values.get(key)) and bus not in buses
    ]
    if not values.get("in_service", True):
        return faults
    for name, value in values.items():
        if isinstance(value, float | complex) and name not in ("position", "weight"):
            is_limit = name.endswith(("_min", "_max", "rating", "minute", "capacity"))
            if cmath.isnan(value) or (cmath.isinf(value) and not is_limit):
                faults.append(f"its {name.replace('_', ' ')} is not a finite number")
    for letter, what in (("v", "voltage"), ("p", "active power"), ("q", "reactive power"), ("angle", "angle")):
        if values.get(f"{letter}_min", 0) > values.get(f"{letter}_max", 0):
            faults.append(f"its lower limit of {what} is above the upper one")
    if values.get("rating", 1) <= 0:
        faults.append("its rating is not above 0")
    if values.get("tap") == 0:
        faults.append("its ratio is 0")
    return faults
