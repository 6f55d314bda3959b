"""Which parts of a network run, by themselves or through DC links."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import Flags, Indices, positions

if TYPE_CHECKING:
    from scopf_daemon.grid.network import Network


class Areas(NamedTuple):
    of_bus: Indices  # -1 in a part that cannot run
    depth: Indices  # by bus: the number of links to a grid with load and units of its own
    in_dc_island: Flags  # by bus: no unit of its area both balances it and holds its voltage, so converters do
    grid_forming: Flags  # by unit: the converters that do so, which are those on the way to such a grid


def find_areas(network: Network, part: Indices) -> Areas:
    """`part` numbers the sets of buses that AC branches join. Areas that serve load come first, the largest first."""
    buses, units = network.buses, network.generators
    is_running = units.in_service & buses.in_service[units.bus]
    is_plant, size = is_running & ~units.is_converter, np.bincount(part, buses.in_service)
    ends = positions([end for link in network.links for end in link.converters], units.ids).reshape(-1, 2)
    ends = ends[((ends >= 0) & is_running[ends]).all(axis=1)]

    def has(flags: Flags) -> Flags:
        return np.bincount(part, flags & buses.in_service) > 0

    def has_unit(flags: Flags) -> Flags:
        return has(network.sum_by_bus(flags) > 0)

    regulates = is_running & buses.holds_voltage[units.bus] & (units.v_set > 0) & (units.q_max > units.q_min)
    has_demand, has_plant, holds = has(network.demand != 0), has_unit(is_plant), has_unit(is_plant & regulates)
    # In the main grid a converter may hold the voltage while the units balance.
    main = np.bincount(part, buses.load.real * buses.in_service).argmax()
    holds[main] |= (has_plant & has_unit(regulates))[main]
    can_run = holds & (has_unit(is_plant & (units.p_max > units.p_min)) | has(buses.is_reference))
    linked = _without_dead_ends(part[units.bus[ends]], has_demand | has_plant)
    is_grid = can_run & has_demand
    if not is_grid.any() and not has_plant[size.argmax()]:
        is_grid = can_run & np.isin(np.arange(len(size)), linked)
    # Where nothing can run, the largest part is studied, so that the result says what it lacks.
    is_grid[size.argmax()] |= not is_grid.any()
    depth = _depths(is_grid, linked)
    is_fed, count, number = (depth > 0) & ~can_run, (depth >= 0).sum(), np.full(len(size), -1)
    number[np.lexsort((-size, is_fed, ~is_grid, depth < 0))[:count]] = np.arange(count)
    near, far = part[units.bus[ends]], part[units.bus[ends[:, ::-1]]]
    forming = np.isin(np.arange(len(units)), ends[is_fed[near] & (depth[far] >= 0) & (depth[far] < depth[near])])
    return Areas(np.where(buses.in_service, number[part], -1), depth[part], is_fed[part] & buses.in_service, forming)


def _without_dead_ends(linked: Indices, has_injection: Flags) -> Indices:
    """Of [link, end]: a link leads nowhere if a part has nothing but its converter."""
    while True:
        is_alive = has_injection | (np.bincount(linked.ravel(), minlength=len(has_injection)) > 1)
        if (kept := is_alive[linked].all(axis=1)).all():
            return linked
        linked = linked[kept]


def _depths(is_grid: Flags, linked: Indices) -> Indices:
    depth = np.where(is_grid, 0, -1)
    while len(reached := linked[(depth[linked] < 0) & (depth[linked[:, ::-1]] >= 0)]):
        depth[reached] = depth.max() + 1
    return depth
