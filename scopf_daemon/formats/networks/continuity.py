"""A snapshot in the terms of the study's case: under its ids, in its order, and with what the snapshot leaves out."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.identity import own_name
from scopf_daemon.formats.networks.placeholders import PLACEHOLDER_MVA
from scopf_daemon.grid.arrays import Flags, Floats, positions
from scopf_daemon.grid.network import Branches, Buses, Generators, Network

TableT = TypeVar("TableT", Buses, Branches, Generators)
_KEPT_COLUMNS = {"branches": ("rating", "emergency_rating"), "generators": ("p_min", "p_max", "capacity")}


@dataclass(frozen=True)
class Continuity:
    """What a snapshot's file needs beside it to give the same network again. The default takes the file as it is."""

    follows_case: bool = False  # It is of the case's model, so the case has what it leaves out.
    renamed: dict[str, str] = field(default_factory=dict)  # By the file's id, where that is not the element's.
    kept: dict[str, dict[str, float]] = field(default_factory=dict)  # Limits from before, per unit, by column and id.


def with_ids(network: Network, renamed: Mapping[str, str]) -> Network:
    """Return the network with these branches, units and links under other ids."""
    if not renamed:
        return network
    renamed = {**renamed}
    for link in network.links:
        renamed.update(zip(link.converters, replace(link, id=renamed.get(link.id, link.id)).converters, strict=True))

    def new(id_: str) -> str:
        return renamed.get(id_, id_)

    return replace(
        network,
        branches=replace(network.branches, ids=tuple(map(new, network.branches.ids))),
        generators=replace(network.generators, ids=tuple(map(new, network.generators.ids))),
        links=tuple(replace(one, id=new(one.id)) for one in network.links),
        shifters=tuple(replace(one, branch=new(one.branch)) for one in network.shifters),
        groups=tuple(replace(one, members=tuple(map(new, one.members))) for one in network.groups),
        aliases={word: new(id_) for word, id_ in network.aliases.items()},
    )


def left_out(snapshot: Network, case: Network) -> list[str]:
    """Return the ids of the case's branches and units that the snapshot lacks."""
    present = {*snapshot.branches.ids, *snapshot.generators.ids}
    return [id_ for id_ in (*case.branches.ids, *case.generators.ids) if id_ not in present]


def completed(snapshot: Network, case: Network) -> Network:
    """Return the snapshot with the case's other elements out of service, so that all that names them still holds."""
    absent = left_out(snapshot, case)
    lines = case.branches.take(positions(case.branches.ids, absent) >= 0)
    units = case.generators.take(positions(case.generators.ids, absent) >= 0)
    # A node-breaker model names its buses anew as breakers move, so there a bus that is absent has not gone dead.
    is_needed = np.array([id_.partition(":")[2].isdecimal() for id_ in case.buses.ids])
    is_needed[np.concatenate([lines.near_bus, units.bus])] = True
    dead = case.buses.take(is_needed & (snapshot.bus_rows(case.buses.ids) < 0))
    off, none = np.zeros(len(dead), bool), np.zeros(len(dead), np.complex128)
    buses = _in_order(snapshot.buses.join(replace(dead, in_service=off, is_reference=off, load=none)), case.buses)
    whole = replace(snapshot, buses=buses)
    own, theirs = whole.bus_rows(snapshot.buses.ids), whole.bus_rows(case.buses.ids)

    branches = replace(snapshot.branches, names=_names(snapshot.branches, snapshot, case.branches))
    branches = replace(branches, from_bus=own[branches.from_bus], to_bus=own[branches.to_bus]).join(
        replace(
            lines, from_bus=theirs[lines.from_bus], to_bus=theirs[lines.to_bus], in_service=lines.in_service & False
        )
    )
    generators = replace(snapshot.generators, names=_names(snapshot.generators, snapshot, case.generators))
    generators = replace(_with_cost_columns(generators, units), bus=own[generators.bus]).join(
        replace(_with_cost_columns(units, generators), bus=theirs[units.bus], in_service=units.in_service & False)
    )
    gone, groups = set(absent), {one.id for one in snapshot.groups}
    note = f"the snapshot leaves out these, which are taken as out of service: {some_of([*absent, *dead.ids])}"
    return replace(
        whole,
        branches=_in_order(branches, case.branches),
        generators=_in_order(generators, case.generators),
        links=(*snapshot.links, *(one for one in case.links if one.converters[0] in gone)),
        shifters=(*snapshot.shifters, *(one for one in case.shifters if one.branch in gone)),
        groups=(*snapshot.groups, *(one for one in case.groups if one.id not in groups and gone >= {*one.members})),
        aliases={**{word: id_ for word, id_ in case.aliases.items() if id_ in gone}, **snapshot.aliases},
        notes=snapshot.notes + (note,) * bool(absent or len(dead)),
    )


def is_rated(network: Network) -> Flags:
    return network.branches.rating * network.base_mva < PLACEHOLDER_MVA


def limits_to_keep(network: Network, before: Network, absent: Collection[str]) -> dict[str, dict[str, float]]:
    """Return the limits that were last reported, for elements that are left out and for branches that lack a rating."""
    kept: dict[str, dict[str, float]] = {}
    silent = {*absent, *network.branches.take(~is_rated(network)).ids}
    for name, columns in _KEPT_COLUMNS.items():
        table, old = getattr(network, name), getattr(before, name)
        rows = [
            (id_, *at) for id_, *at in zip(table.ids, range(len(table)), positions(table.ids, old.ids), strict=True)
        ]
        for column in columns:
            now, was = getattr(table, column), getattr(old, column)
            kept[column] = {
                id_: float(was[at])
                for id_, row, at in rows
                if id_ in silent and at >= 0 and np.isfinite(was[at]) and was[at] != now[row]
            }
    return {column: values for column, values in kept.items() if values}


def with_limits(network: Network, kept: Mapping[str, Mapping[str, float]]) -> Network:
    """Return the network with the limits that `limits_to_keep` found."""
    if not kept:
        return network

    def column(table: Branches | Generators, name: str) -> Floats:
        given = kept.get(name, {})
        return np.array([given.get(id_, value) for id_, value in zip(table.ids, getattr(table, name), strict=True)])

    branches, units = network.branches, network.generators
    unrated = [id_ for id_ in branches.take(branches.in_service).ids if id_ in kept.get("rating", ())]
    note = f"the snapshot has no rating for these, which keep their last: {some_of(unrated)}"
    return replace(
        network,
        branches=replace(
            branches, rating=column(branches, "rating"), emergency_rating=column(branches, "emergency_rating")
        ),
        generators=replace(
            units, p_min=column(units, "p_min"), p_max=column(units, "p_max"), capacity=column(units, "capacity")
        ),
        notes=network.notes + (note,) * bool(unrated),
    )


def _in_order(table: TableT, case: TableT) -> TableT:
    """Lists count rows and circuits as the case has them. New elements come last."""
    at = positions(table.ids, case.ids)
    return table.take(np.argsort(np.where(at < 0, len(case), at), kind="stable"))


def _names(table: Branches | Generators, network: Network, case: Branches | Generators) -> tuple[str, ...]:
    """Series may go by name, so an element that the snapshot gives none of its own keeps the case's."""
    ends = (table.from_bus, table.to_bus) if isinstance(table, Branches) else (table.bus,)
    known, buses = dict(zip(case.ids, case.names, strict=True)), network.buses.names
    return tuple(
        own_name(name, [buses[bus] for bus in at]) or known.get(id_, name)
        for id_, name, *at in zip(table.ids, table.names, *ends, strict=True)
    )


def _with_cost_columns(units: Generators, others: Generators) -> Generators:
    """With at least as many as the others have, so that the two can be joined."""

    def padded(name: str, fill: float) -> Floats:
        values = getattr(units, name)
        more = max(getattr(others, name).shape[1] - values.shape[1], 0)
        return np.hstack([values, np.full((len(values), more), fill)])

    return replace(
        units,
        cost_polynomial=padded("cost_polynomial", 0.0),
        cost_slopes=padded("cost_slopes", np.nan),
        cost_intercepts=padded("cost_intercepts", np.nan),
    )
