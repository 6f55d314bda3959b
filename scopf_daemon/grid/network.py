"""The network in per unit, with angles in radians."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from scopf_daemon.grid.arrays import Complexes, Flags, Floats, Indices, Table, positions
from scopf_daemon.grid.equipment import Consumer, Group, Link, MergedBus, Shifter
from scopf_daemon.grid.errors import InputError, some_of
from scopf_daemon.grid.omission import Omission

FlowLimit = Literal["apparent", "current", "active"]
TIE_REACTANCE = 1e-6  # p.u.; stands in for no impedance at all
_SAME_TARGET, _NEGLIGIBLE = 1e-4, 1e-3  # p.u.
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
        polynomial = np.polynomial.polynomial.polyval(p, self.cost_polynomial.T, tensor=False)
        lines = np.fmax.reduce(self.cost_slopes * p[:, None] + self.cost_intercepts, axis=1, initial=np.nan)
        return float(polynomial.sum() + np.nansum(lines))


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

    @cached_property
    def _parts(self) -> Indices:
        return _components(len(self.buses), self.branches, self._closed)

    @cached_property
    def _link_ends(self) -> Indices:
        """[link, (from, to)]: the converters of the links that are in service at both ends."""
        units = self.generators
        ends = positions([end for link in self.links for end in link.converters], units.ids).reshape(-1, 2)
        return ends[((ends >= 0) & (units.in_service & self.buses.in_service[units.bus])[ends]).all(axis=1)]

    @cached_property
    def _running_parts(self) -> tuple[Flags, Flags]:
        """By part: whether it runs by itself, and whether it runs only because a DC link joins it to one that does."""
        buses, units, part = self.buses, self.generators, self._parts
        size, at_plant = np.bincount(part, buses.in_service), units.in_service & ~units.is_converter
        linked = np.isin(np.arange(len(units)), self._link_ends)

        def has(flags: Flags) -> Flags:
            return np.bincount(part, flags & buses.in_service) > 0

        def has_unit(flags: Flags) -> Flags:
            return has(self.sum_by_bus(flags) > 0)

        regulates, has_demand = buses.holds_voltage[units.bus] & (units.v_set > 0), has(self.demand != 0)
        holds = has_unit(at_plant & regulates)
        holds[size.argmax()] |= (has_unit(at_plant) & has_unit(units.in_service & regulates))[size.argmax()]
        can_follow = has_unit(at_plant & (units.p_max > units.p_min)) | has(buses.is_reference)
        runs = holds & can_follow & (has_demand | has_unit(linked))
        # With no other grid that serves load, the largest part is studied, so that the result says what it lacks.
        runs[size.argmax()] |= not (runs & (has_demand | ~has_unit(at_plant)[size.argmax()])).any()
        ends = part[units.bus[self._link_ends]]
        is_reached = np.isin(np.arange(len(size)), ends[runs[ends[:, ::-1]]])
        return runs, is_reached & ~runs & (has_demand | has_unit(at_plant))

    @cached_property
    def area_of_bus(self) -> Indices:
        """Synchronous areas, numbered from the largest that runs by itself. -1 in a part that cannot run."""
        (runs, is_fed), size = self._running_parts, np.bincount(self._parts, self.buses.in_service)
        count, number = (runs | is_fed).sum(), np.full(len(size), -1)
        number[np.lexsort((-size, ~is_fed, ~runs))[:count]] = np.arange(count)
        return np.where(self.buses.in_service, number[self._parts], -1)

    @cached_property
    def in_dc_island(self) -> Flags:
        """By bus: no unit of its area both balances it and holds its voltage, so the converters of DC links do."""
        return self._running_parts[1][self._parts] & self.buses.in_service

    @cached_property
    def grid_forming(self) -> Flags:
        """By unit: the converters that balance a DC island. Their other ends are in areas that run by themselves."""
        ends, bus = self._link_ends, self.generators.bus
        is_forming = self.in_dc_island[bus[ends]] & self._running_parts[0][self._parts[bus[ends[:, ::-1]]]]
        return np.isin(np.arange(len(bus)), ends[is_forming])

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
        live, units = self.area_of_bus >= 0, self.generators
        running = units.in_service & live[units.bus]
        for link in self.links:
            ends = positions(link.converters, units.ids)
            running[ends] = running[ends].all()
        if not (running & ~units.is_converter).any():
            raise InputError(f"{self.name}: no generator is in service")
        network, dead = (
            replace(self, generators=replace(units, in_service=running)).within(live),
            self.buses.take(~live),
        )
        notes, areas = [], self.area_of_bus.max() + 1
        if len(dead):
            mw = dead.load.real.sum() * self.base_mva
            notes.append(f"{len(dead)} isolated buses are left out, with {mw:.6g} MW of load: {some_of(dead.ids)}")
        if (stranded := units.take(units.in_service & self.buses.in_service[units.bus] & ~running)).ids:
            notes.append(f"units and converters with no path to a running grid are left out: {some_of(stranded.ids)}")
        if areas > 1:
            notes.append(f"there are {areas} synchronous areas; each balances by itself")
        dead_ids = set(dead.ids)
        merged = ((one.id, one.name) for one in self.merged_buses if one.into in dead_ids)
        isolated = (*self.isolated_buses, *zip(dead.ids, dead.names, strict=True), *merged)
        network = replace(network, notes=(*self.notes, *notes), isolated_buses=isolated)
        return (
            network._with_fixed_reactive_outputs(self)._with_loops_noted(self)._with_ties()._with_rival_targets_noted()
        )

    def _with_fixed_reactive_outputs(self, whole: Network) -> Network:
        """A unit with no voltage target lends no range to those on its bus that have one, running or not."""
        units, has_target = self.generators, whole.sum_by_bus(whole.generators.v_set > 0) > 0
        is_held = (has_target & whole.buses.holds_voltage)[whole.area_of_bus >= 0]
        q_min, q_max = np.where(is_held[units.bus] & (units.v_set <= 0), units.q, [units.q_min, units.q_max])
        return replace(self, generators=replace(units, q_min=q_min, q_max=q_max))

    def _with_loops_noted(self, whole: Network) -> Network:
        """A bypassed branch carries nothing, unless it has charging or a ratio that drives a current round the loop."""
        branches = whole.branches
        loops = branches.take(
            branches.in_service & (branches.from_bus == branches.to_bus) & (whole.area_of_bus[branches.from_bus] >= 0)
        )
        if not len(loops):
            return self
        what = "branches whose two ends are one bus are left out"
        draws = abs(loops.charging) + abs(loops.from_shunt) + abs(loops.to_shunt) + abs(loops.tap - 1) > _NEGLIGIBLE
        omission = Omission(what, len(loops), bool(draws.any()), loops.ids[:10])
        return replace(self, notes=(*self.notes, f"{what}: {some_of(loops.ids)}"), left_out=(*self.left_out, omission))

    def _with_rival_targets_noted(self) -> Network:
        units = self.generators.take(self.regulated[self.generators.bus] & (self.generators.v_set > 0))
        target = np.zeros(len(self.buses))
        target[units.bus] = units.v_set
        rivals = np.unique(units.bus[abs(units.v_set - target[units.bus]) > _SAME_TARGET])
        buses = some_of(self.buses.take(rivals).ids)
        note = f"units on one bus have different voltage targets, and the last counts: {buses}"
        return replace(self, notes=(*self.notes, note)) if len(rivals) else self

    def _with_ties(self) -> Network:
        """A tie keeps its flow, its rating and its outage. The units that it joins must agree on their voltage."""
        branches, units = self.branches, self.generators
        if not (is_tie := branches.impedance == 0).any():
            return self
        node = _components(len(self.buses), branches, is_tie & (abs(branches.tap) == 1))[units.bus]
        holds, v_set = self.regulated[units.bus] & (units.v_set > 0), np.zeros(len(self.buses))
        v_set[node[holds]] = units.v_set[holds]
        note = f"ties with no impedance get a reactance of {TIE_REACTANCE:g} p.u.: {some_of(branches.take(is_tie).ids)}"
        return replace(
            self,
            branches=replace(branches, impedance=np.where(is_tie, 1j * TIE_REACTANCE, branches.impedance)),
            generators=replace(units, v_set=np.where(holds, v_set[node], units.v_set)),
            notes=(*self.notes, note),
        )


def _components(buses: int, branches: Branches, closed: Flags) -> Indices:
    graph = coo_array((np.ones(closed.sum()), (branches.from_bus[closed], branches.to_bus[closed])), (buses, buses))
    return np.asarray(connected_components(graph, directed=False)[1], np.int64)
