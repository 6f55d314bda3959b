"""The network in per unit, with angles in radians."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from scopf_daemon.grid.arrays import Complexes, Flags, Floats, Indices, Table, components, positions
from scopf_daemon.grid.energizing import energize
from scopf_daemon.grid.equipment import Consumer, Group, Link, MergedBus, Shifter
from scopf_daemon.grid.omission import Omission
from scopf_daemon.grid.synchronous_areas import Areas, find_areas

FlowLimit = Literal["apparent", "current", "active"]
UNLIMITED_POWER = 1e4  # p.u.; stands in for an infinite limit of a unit, so that ranges can be added and shared


@dataclass(frozen=True, eq=False)
class Buses(Table):
    ids: tuple[str, ...]  # "bus:101"
    names: tuple[str, ...]  # for people; never empty
    in_service: Flags
    area: Indices
    zone: Indices
    base_kv: Floats  # 0 where the file has none
    holds_voltage: Flags  # of type PV or reference
    is_reference: Flags
    load: Complexes
    fixed_injection: Complexes  # what a study's sources and a file's equivalents feed in
    shunt: Complexes  # admittance
    v_min: Floats
    v_max: Floats
    voltage: Complexes  # the file's, as a first guess
    position: Complexes  # east + j north; NaN where the file has none


@dataclass(frozen=True, eq=False)
class Branches(Table):
    ids: tuple[str, ...]  # "branch:7"
    names: tuple[str, ...]
    labels: tuple[str, ...]  # the circuit, among the branches between two buses; empty where the format has none
    in_service: Flags
    from_bus: Indices  # rows of `Buses`
    to_bus: Indices
    impedance: Complexes  # never 0 in an energized network
    charging: Floats  # total susceptance
    tap: Complexes  # ratio and phase shift at the from end; 1 for a line
    from_shunt: Complexes  # admittances at the buses that are switched with the branch
    to_shunt: Complexes
    rating: Floats  # inf where there is none
    emergency_rating: Floats  # at least `rating`
    angle_min: Floats  # from end less to end; -inf and inf where there is none
    angle_max: Floats

    @cached_property
    def near_bus(self) -> Indices:
        """The bus at each branch end: all from ends, then all to ends."""
        return np.concatenate([self.from_bus, self.to_bus])

    @cached_property
    def far_bus(self) -> Indices:
        return np.concatenate([self.to_bus, self.from_bus])

    @cached_property
    def end_admittances(self) -> tuple[Complexes, Complexes]:
        """(own, mutual): the current into an end is own * V_near + mutual * V_far."""
        series = 1 / self.impedance
        own = series + 0.5j * self.charging
        return (
            np.concatenate([own / abs(self.tap) ** 2 + self.from_shunt, own + self.to_shunt]),
            np.concatenate([-series / self.tap.conj(), -series / self.tap]),
        )


@dataclass(frozen=True, eq=False)
class Generators(Table):
    ids: tuple[str, ...]  # "gen:3"
    names: tuple[str, ...]
    labels: tuple[str, ...]  # among the units of a bus; empty where the format has none
    in_service: Flags
    is_converter: Flags  # an end of a `Link`
    bus: Indices
    p: Floats  # the file's set points
    q: Floats
    v_set: Floats
    p_min: Floats  # limits are finite: at most UNLIMITED_POWER in size
    p_max: Floats
    q_min: Floats
    q_max: Floats
    capacity: Floats  # the most that a forecast can make available; at least `p_max`
    ramp_per_minute: Floats  # inf where there is no limit
    weight: Floats  # the file's own share in the response; NaN where it has none
    # Cost per hour is a polynomial in p plus the highest of some straight lines.
    cost_polynomial: Floats  # [unit, power of p], constant first; at least one column
    cost_slopes: Floats  # [unit, line]; NaN pads a unit with fewer lines, or none
    cost_intercepts: Floats

    def cost(self, p: Floats) -> float:
        return float(self.costs(p).sum())

    def costs(self, p: Floats) -> Floats:
        polynomial = np.polynomial.polynomial.polyval(p, self.cost_polynomial.T, tensor=False)
        lines = np.fmax.reduce(self.cost_slopes * p[:, None] + self.cost_intercepts, axis=1, initial=np.nan)
        return np.asarray(polynomial + np.nan_to_num(lines))


@dataclass(frozen=True, eq=False)
class Network:
    name: str  # the file's, for messages
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    has_costs: bool = True
    notes: tuple[str, ...] = ()  # what was approximated or left out; results repeat these
    isolated_buses: tuple[tuple[str, str], ...] = ()  # (id, name) of those that `energized` dropped
    flow_limit: FlowLimit = "apparent"  # what the file's ratings limit
    prefers_weights: bool = False  # the units' weights are the response, unless a study says otherwise
    consumers: tuple[Consumer, ...] = ()
    links: tuple[Link, ...] = ()
    shifters: tuple[Shifter, ...] = ()
    groups: tuple[Group, ...] = ()
    merged_buses: tuple[MergedBus, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)  # other words for an element, to its id
    area_names: Mapping[int, str] = field(default_factory=dict)
    left_out: tuple[Omission, ...] = ()  # of its file; the notes say the same in words
    non_participating: frozenset[str] = frozenset()  # units that the file keeps out of the response

    @property
    def demand(self) -> Complexes:
        return self.buses.load - self.buses.fixed_injection

    @property
    def reference_bus(self) -> int:
        return int(self.buses.is_reference.argmax())

    @property
    def places(self) -> dict[str, tuple[str, ...]]:
        """The buses of each unit and branch, by id."""
        ids, units, branches = self.buses.ids, self.generators, self.branches
        ends = zip(branches.ids, branches.from_bus, branches.to_bus, strict=True)
        places: dict[str, tuple[str, ...]] = {branch: (ids[start], ids[end]) for branch, start, end in ends}
        return places | {unit: (ids[bus],) for unit, bus in zip(units.ids, units.bus, strict=True)}

    def bus_rows(self, ids: Sequence[str]) -> Indices:
        """-1 for a bus that is not here."""
        into = {one.id: one.into for one in self.merged_buses}
        return positions([into.get(id_, id_) for id_ in ids], self.buses.ids)

    def sum_by_bus(self, per_generator: Floats | Flags) -> Floats:
        return np.bincount(self.generators.bus, per_generator, len(self.buses)).astype(np.float64)

    @cached_property
    def regulated(self) -> Flags:
        """Buses whose units hold the voltage."""
        return self.buses.holds_voltage & (self.sum_by_bus(self.generators.q_max - self.generators.q_min) > 0)

    @property
    def regulating_units(self) -> Flags:
        """Units that give a regulated bus some of its reactive range."""
        units = self.generators
        return np.asarray(self.regulated[units.bus] & (units.q_max > units.q_min))

    @cached_property
    def reactive_share(self) -> Floats:
        """Each unit's part of its bus's reactive range."""
        span = self.generators.q_max - self.generators.q_min
        total = self.sum_by_bus(span)[self.generators.bus]
        return np.divide(span, total, out=np.zeros_like(span), where=total > 0)

    def split_reactive(self, q_bus: Floats) -> Floats:
        """Share each bus's reactive output so that its units stand at the same point of their ranges."""
        q_min = self.generators.q_min
        return q_min + self.reactive_share * (q_bus - self.sum_by_bus(q_min))[self.generators.bus]

    @cached_property
    def _closed(self) -> Flags:
        branches, in_service = self.branches, self.buses.in_service
        closed = branches.in_service & in_service[branches.from_bus] & in_service[branches.to_bus]
        return np.asarray(closed & (branches.from_bus != branches.to_bus))

    def parts_joined_by(self, branches: Flags) -> Indices:
        """Number the sets of buses that these branches join."""
        ends = np.column_stack([self.branches.from_bus, self.branches.to_bus])
        return components(len(self.buses), ends[branches])

    @cached_property
    def _parts(self) -> Indices:
        return self.parts_joined_by(self._closed)

    @cached_property
    def areas(self) -> Areas:
        return find_areas(self, self._parts)

    @property
    def area_of_bus(self) -> Indices:
        return self.areas.of_bus

    def still_connected(self, before: Network) -> Flags:
        """After switching: the largest part that is left of each area that there was before."""
        in_service, areas = self.buses.in_service, range(before.area_of_bus.max() + 1)
        kept = [np.bincount(self._parts, in_service & (before.area_of_bus == area)).argmax() for area in areas]
        return in_service & np.isin(self._parts, kept)

    def within(self, buses: Flags) -> Network:
        """These buses, with the elements in service among them."""
        branches, units, row = self.branches, self.generators, np.cumsum(buses) - 1
        branches = branches.take(self._closed & buses[branches.from_bus])
        units, kept = units.take(units.in_service & buses[units.bus]), self.buses.take(buses)
        bus_ids, branch_ids, unit_ids = set(kept.ids), set(branches.ids), set(units.ids)
        return replace(
            self,
            buses=kept,
            branches=replace(branches, from_bus=row[branches.from_bus], to_bus=row[branches.to_bus]),
            generators=replace(units, bus=row[units.bus]),
            consumers=tuple(one for one in self.consumers if one.bus in bus_ids),
            links=tuple(link for link in self.links if unit_ids.intersection(link.converters)),
            shifters=tuple(one for one in self.shifters if one.branch in branch_ids),
            groups=tuple(group for group in self.groups if branch_ids.intersection(group.members)),
            merged_buses=tuple(one for one in self.merged_buses if one.into in bus_ids),
        )

    def energized(self) -> Network:
        """The elements in service in its synchronous areas, which is what the numerical packages take."""
        return energize(self)
