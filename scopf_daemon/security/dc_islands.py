"""Loads and plants that only DC links join to the grid. The converters there balance them and hold their voltage."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.errors import some_of
from scopf_daemon.grid.network import UNLIMITED_POWER, Network
from scopf_daemon.grid.omission import Omission
from scopf_daemon.security.problem import Problem

_FOLLOWS = "a link that balances an island carries its forecast; its far end follows no error or outage there"
_FORCED = "converters that the file does not have regulate are made to hold the voltage of their island"


def with_dc_islands_balanced(live: Network, fed_units: Collection[str]) -> Network:
    """Return an energized network in which each such link carries what its island needs, losses included."""
    if not (forming := live.grid_forming).any():
        return live
    network, forced = _with_voltage_held(_with_units_held(live, fed_units))
    units = network.generators
    p, p_min, p_max = _island_outputs(network), units.p_min.copy(), units.p_max.copy()
    links = [link for link in live.links if forming[positions(link.converters, units.ids)].any()]
    for link in links:
        start, end = positions(link.converters, units.ids)
        least, most = (link.p_min, link.p_max) if link.p_min < link.p_max else (-UNLIMITED_POWER, UNLIMITED_POWER)
        if forming[start]:
            p_min[start], p_max[start] = -most, -least
            p[end] = p_min[end] = p_max[end] = link.received(-p[start])
        else:
            p_min[end], p_max[end] = link.received(least), link.received(most)
            p[start] = p_min[start] = p_max[start] = -link.taken_for(p[end])
    p_min, p_max = np.clip([p_min, p_max], -UNLIMITED_POWER, UNLIMITED_POWER)
    warned = {_FOLLOWS: tuple(link.id for link in links), _FORCED: units.take(forced).ids}
    return replace(
        network,
        generators=replace(units, p=p, p_min=p_min, p_max=p_max),
        notes=(*live.notes, *(f"{what}: {some_of(ids)}" for what, ids in warned.items() if ids)),
        left_out=(*live.left_out, *(Omission(what, len(ids), True, ids) for what, ids in warned.items() if ids)),
    )


def _with_units_held(live: Network, fed_units: Collection[str]) -> Network:
    """Areas are optimised one by one, so the far end could not follow a redispatch."""
    units = live.generators
    is_held = live.in_dc_island[units.bus] & ~units.is_converter
    p = np.where(is_held & (positions(units.ids, list(fed_units)) >= 0), units.p_max, units.p)
    p = np.where(is_held, np.clip(p, units.p_min, units.p_max), p)
    p_min, p_max = np.where(is_held, p, [units.p_min, units.p_max])
    return replace(live, generators=replace(units, p=p, p_min=p_min, p_max=p_max))


def _with_voltage_held(network: Network) -> tuple[Network, Flags]:
    units, buses, area = network.generators, network.buses, network.area_of_bus
    forced = network.grid_forming & (np.bincount(area, network.regulated) == 0)[area[units.bus]]
    has_no_range = forced & (units.q_max <= units.q_min)
    units = replace(
        units,
        v_set=np.where(forced, abs(Dispatch.of_case(network).voltage[units.bus]), units.v_set),
        q_min=np.where(has_no_range, -UNLIMITED_POWER, units.q_min),
        q_max=np.where(has_no_range, UNLIMITED_POWER, units.q_max),
    )
    buses = replace(buses, holds_voltage=buses.holds_voltage | (network.sum_by_bus(forced) > 0))
    return replace(network, buses=buses, generators=units), forced


def _island_outputs(network: Network) -> Floats:
    """An island with no power flow solution keeps the file's schedule, and its assessment fails."""
    from scopf_daemon.security.operating_point import Prepared  # Only a grid with such islands loads the kernels here.

    p, area_of_unit = network.generators.p.copy(), network.area_of_bus[network.generators.bus]
    for area in np.unique(area_of_unit[network.grid_forming]):
        island, forming = network.within(network.area_of_bus == area), network.grid_forming[area_of_unit == area]
        if balanced := Prepared(Problem(island, forming / forming.sum())).balance(Dispatch.of_case(island)):
            p[area_of_unit == area] = balanced.p
    return p
