"""Loads and plants that only DC links join to the grid. The converters there balance them and hold their voltage."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.energizing import noted
from scopf_daemon.grid.network import UNLIMITED_POWER, Network
from scopf_daemon.security.problem import Problem

_FOLLOWS = "a link that balances an island carries its forecast; its far end follows no error or outage there"
_FORCED = "converters that the file does not have regulate are made to hold the voltage of their island"


def with_dc_islands_balanced(live: Network, fed_units: Collection[str]) -> Network:
    """Return an energized network in which each such link carries what its island needs, losses included."""
    if not live.areas.grid_forming.any():
        return live
    network, forced = _with_voltage_held(_with_units_held(live, fed_units))
    # The far end of a link is a load or a source to the island that it stands in, so the outermost come first.
    for area in sorted(set(live.area_of_bus[live.areas.in_dc_island]), key=lambda at: -_depth_of(live, at)):
        network = _with_island_balanced(network, live.area_of_bus == area, live.areas.grid_forming)
    forming = set(live.generators.take(live.areas.grid_forming).ids)
    network = noted(
        network, _FOLLOWS, tuple(one.id for one in live.links if forming.intersection(one.converters)), True
    )
    return noted(network, _FORCED, live.generators.take(forced).ids, True)


def _depth_of(live: Network, area: int) -> int:
    return int(live.areas.depth[live.area_of_bus == area][0])


def _with_island_balanced(network: Network, buses: Flags, forming: Flags) -> Network:
    """An island with no power flow solution keeps the file's schedule, and its assessment fails."""
    from scopf_daemon.security.operating_point import Prepared  # Only a grid with such islands loads the kernels here.

    units, island = network.generators, network.within(buses)
    inside = buses[units.bus]
    forming, p, p_min, p_max = forming & inside, units.p.copy(), units.p_min.copy(), units.p_max.copy()
    if balanced := Prepared(Problem(island, forming[inside] / forming.sum())).balance(Dispatch.of_case(island)):
        p[inside] = balanced.p
    for link in network.links:
        start, end = positions(link.converters, units.ids)
        least, most = (link.p_min, link.p_max) if link.p_min < link.p_max else (-UNLIMITED_POWER, UNLIMITED_POWER)
        if forming[start]:
            p_min[start], p_max[start] = -most, -least
            p[end] = p_min[end] = p_max[end] = link.received(-p[start])
        elif forming[end]:
            p_min[end], p_max[end] = link.received(least), link.received(most)
            p[start] = p_min[start] = p_max[start] = -link.taken_for(p[end])
    p_min, p_max = np.clip([p_min, p_max], -UNLIMITED_POWER, UNLIMITED_POWER)
    return replace(network, generators=replace(units, p=p, p_min=p_min, p_max=p_max))


def _with_units_held(live: Network, fed_units: Collection[str]) -> Network:
    """Areas are optimised one by one, so the far end could not follow a redispatch."""
    units = live.generators
    is_held = live.areas.in_dc_island[units.bus] & ~units.is_converter
    p = np.where(is_held & (positions(units.ids, list(fed_units)) >= 0), units.p_max, units.p)
    p = np.where(is_held, np.clip(p, units.p_min, units.p_max), p)
    p_min, p_max = np.where(is_held, p, [units.p_min, units.p_max])
    return replace(live, generators=replace(units, p=p, p_min=p_min, p_max=p_max))


def _with_voltage_held(network: Network) -> tuple[Network, Flags]:
    units, buses, area = network.generators, network.buses, network.area_of_bus
    forced = network.areas.grid_forming & (np.bincount(area, network.regulated) == 0)[area[units.bus]]
    has_no_range = forced & (units.q_max <= units.q_min)
    units = replace(
        units,
        v_set=np.where(forced, abs(Dispatch.of_case(network).voltage[units.bus]), units.v_set),
        q_min=np.where(has_no_range, -UNLIMITED_POWER, units.q_min),
        q_max=np.where(has_no_range, UNLIMITED_POWER, units.q_max),
    )
    buses = replace(buses, holds_voltage=buses.holds_voltage | (network.sum_by_bus(forced) > 0))
    return replace(network, buses=buses, generators=units), forced
