"""A problem's contingencies as rows of the kernels' outage table."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Complexes, Flags, Floats, Indices, positions
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.grid.network import Network
from scopf_daemon.powerflow.model import LoadParts, pairs
from scopf_daemon.powerflow.response import LOST_START, LOST_STOP, MEMBERS
from scopf_daemon.powerflow.topology import Topology, cut_off, topology_of, unsigned
from scopf_daemon.security.problem import Problem


@dataclass(frozen=True, eq=False)
class Outages:
    table: Indices
    topology: Topology  # whose `search_order` holds every lost part
    loads: LoadParts
    names: tuple[str, ...]
    budget_factor: Floats  # over that of `Limits.outage`


def compile_outages(problem: Problem) -> Outages:
    network, topology, ids = problem.network, topology_of(problem.network), problem.contingencies
    elements, branch_count = _Elements(network), len(network.branches)
    first = positions(ids, elements.ids)
    first[positions(ids, list(problem.definitions)) >= 0] = -1
    names = [elements.names[member] for member in first.tolist()]
    branch = np.where(first < branch_count, first, -1)
    runs = np.column_stack([np.append(edge, 0)[branch] for edge in (topology.lost_start, topology.lost_stop)])
    members, order = {}, [topology.search_order]
    size, factor = len(topology.search_order), np.ones(len(ids))
    # Losing a converter trips its link.
    splits = (runs[:, LOST_START] < runs[:, LOST_STOP]) & bool(network.links)
    for at in np.flatnonzero((first < 0) | splits).tolist():
        if (definition := problem.definitions.get(ids[at])) is not None:
            names[at], own_factor = definition.name, definition.budget_factor
            factor[at] = own_factor / problem.risk.post_contingency_factor if own_factor else 1.0
        elif first[at] < 0:
            raise ValueError(f"contingency {ids[at]} is not an element of the network")
        members[at], lost = elements.taken_out(definition.elements if definition else (ids[at],), topology)
        runs[at], size = (size, size + len(lost)), size + len(lost)
        order.append(unsigned(lost))
    table = np.full((len(ids), MEMBERS + max([1, *map(len, members.values())])), -1)
    table[:, :MEMBERS], table[:, MEMBERS] = runs, first
    for at, taken in members.items():
        table[at, MEMBERS:] = taken + [-1] * (table.shape[1] - MEMBERS - len(taken))
    topology = replace(topology, search_order=np.concatenate(order))
    return Outages(table, topology, elements.load_parts(), tuple(names), factor)


def lost_units(network: Network, outage: Indices, topology: Topology) -> Flags:
    """By unit: taken out or cut off by one row of an outage table."""
    is_member = np.isin(len(network.branches) + np.arange(len(network.generators)), outage[MEMBERS:])
    return is_member | np.isin(network.generators.bus, topology.search_order[outage[LOST_START] : outage[LOST_STOP]])


def element_ids(network: Network) -> set[str]:
    """All that a contingency can take out."""
    loads = (f"load:{short_id(bus)}" for bus in network.buses.ids)
    equipment = (one.id for kind in (network.groups, network.links, network.consumers) for one in kind)
    return {*network.buses.ids, *network.branches.ids, *network.generators.ids, *loads, *equipment}


class _Elements:
    """Numbers members as the kernels do: branches, then units, then parts of loads as they are met."""

    def __init__(self, network: Network) -> None:
        self._network, branches, units = network, network.branches, network.generators
        self.ids, self.names = branches.ids + units.ids, branches.names + units.names
        self._member = {id_: member for member, id_ in enumerate(self.ids)}
        self._bus = {id_: row for row, id_ in enumerate(network.buses.ids)}
        self._consumers = {one.id: one for one in network.consumers}
        self._of_consumers = np.zeros(len(network.buses))
        for one in network.consumers:
            self._of_consumers[self._bus[one.bus]] += one.power.real
        self._parts_of = {group.id: group.members for group in network.groups}
        self._parts_of |= {link.id: link.converters for link in network.links}
        self._loads: list[tuple[int, complex]] = []

    def taken_out(self, ids: tuple[str, ...], topology: Topology) -> tuple[list[int], Indices]:
        """(members, lost buses)"""
        network, count = self._network, len(self._network.branches)
        parts = [part for id_ in dict.fromkeys(ids) for part in self._parts_of.get(id_, (id_,))]
        members = {self._member[id_] for id_ in parts if id_ in self._member}
        buses = sorted(self._bus[id_] for id_ in parts if id_ in self._bus)
        if buses:
            members.update((np.flatnonzero(np.isin(network.branches.near_bus, buses)) % count).tolist())
        lost = cut_off(topology, tuple(sorted(member for member in members if member < count)), tuple(buses))
        for link in network.links:
            ends = [self._member[end] for end in link.converters if end in self._member]
            if members.intersection(ends) or np.isin(network.generators.bus[np.subtract(ends, count)], lost).any():
                members.update(ends)
        for bus, power in self._lost_load(parts).items():
            members.add(len(self.ids) + len(self._loads))
            self._loads.append((bus, power))
        return sorted(members), lost

    def _lost_load(self, ids: list[str]) -> dict[int, complex]:
        load, lost = self._network.buses.load, dict[int, complex]()
        for one in (self._consumers[id_] for id_ in ids if id_ in self._consumers):
            bus = self._bus[one.bus]
            scale = load[bus].real / self._of_consumers[bus] if self._of_consumers[bus] else 1.0
            lost[bus] = lost.get(bus, 0j) + scale * one.power
        whole = (self._bus.get(f"bus:{id_.removeprefix('load:')}") for id_ in ids if id_.startswith("load:"))
        return lost | {bus: complex(load[bus]) for bus in whole if bus is not None}

    def load_parts(self) -> LoadParts:
        bus = np.array([bus for bus, _ in self._loads], np.int64)
        power: Complexes = np.array([power for _, power in self._loads], np.complex128)
        whole = self._network.buses.load.real[bus]
        part = np.divide(power.real, whole, out=np.zeros(len(bus)), where=whole > 0)
        return LoadParts(unsigned(bus), pairs(power), np.clip(part, 0, 1))
