"""From a file's network to the one that the numerical packages take, with a note for all that this changes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from scopf_daemon.grid.arrays import Flags, positions
from scopf_daemon.grid.errors import InputError, some_of
from scopf_daemon.grid.omission import ELEMENTS_KEPT, Omission

if TYPE_CHECKING:
    from scopf_daemon.grid.network import Network

TIE_REACTANCE = 1e-6  # p.u.; stands in for no impedance at all
SAME_TARGET = 1e-4  # p.u.; voltage targets that are this close are one
_NEGLIGIBLE = 1e-3  # p.u.
_BEYOND_LIMIT_MVAR = 1.0


def energize(whole: Network) -> Network:
    live = _with_reactive_set_points_judged(_live_parts(whole))
    live = _with_loops_noted(_with_fixed_reactive_outputs(live, whole), whole)
    return _with_rival_targets_noted(_with_ties(live))


def noted(network: Network, what: str, ids: tuple[str, ...], could_hide: bool = False) -> Network:
    """Return the network with a note on these elements, if there are any."""
    if not ids:
        return network
    omitted = (Omission(what, len(ids), True, ids[:ELEMENTS_KEPT]),) if could_hide else ()
    return replace(network, notes=(*network.notes, f"{what}: {some_of(ids)}"), left_out=(*network.left_out, *omitted))


def _live_parts(whole: Network) -> Network:
    is_live, units = whole.area_of_bus >= 0, whole.generators
    running, is_on, scheduled = units.in_service & is_live[units.bus], _is_on(whole), []
    for link in whole.links:
        ends = positions(link.converters, units.ids)
        if running[ends].any() and not running[ends].all() and is_on[ends].all() and units.p[ends].any():
            scheduled.append(link.id)
        running[ends] = running[ends].all()
    if not (running & ~units.is_converter).any():
        raise InputError(f"{whole.name}: no generator is in service")
    live, dead = (
        replace(whole, generators=replace(units, in_service=running)).within(is_live),
        whole.buses.take(~is_live),
    )
    mw, dead_ids = dead.load.real.sum() * whole.base_mva, set(dead.ids)
    live = noted(live, f"{len(dead)} isolated buses are left out, with {mw:.6g} MW of load", dead.ids)
    live = noted(
        live, "units and converters with no path to a running grid are left out", units.take(is_on & ~running).ids
    )
    live = noted(
        live, "DC links that end where nothing runs carry nothing, whatever their schedule", tuple(scheduled), True
    )
    if (areas := whole.area_of_bus.max() + 1) > 1:
        live = replace(live, notes=(*live.notes, f"there are {areas} synchronous areas; each balances by itself"))
    merged = ((one.id, one.name) for one in whole.merged_buses if one.into in dead_ids)
    return replace(live, isolated_buses=(*whole.isolated_buses, *zip(dead.ids, dead.names, strict=True), *merged))


def _is_on(whole: Network) -> Flags:
    return np.asarray(whole.generators.in_service & whole.buses.in_service[whole.generators.bus])


def _with_reactive_set_points_judged(live: Network) -> Network:
    """Limits that are both 0 count as not given, unless the unit was meant to regulate."""
    units = live.generators
    is_meant = live.buses.holds_voltage[units.bus] & (units.v_set > 0)
    is_beyond = np.maximum(units.q - units.q_max, units.q_min - units.q) * live.base_mva > _BEYOND_LIMIT_MVAR
    is_beyond &= ~(is_meant & live.regulated[units.bus]) & (is_meant | (units.q_min != 0) | (units.q_max != 0))
    return noted(
        live, "reactive set points beyond their units' limits are assessed as given", units.take(is_beyond).ids, True
    )


def _with_fixed_reactive_outputs(live: Network, whole: Network) -> Network:
    """A unit with no voltage target lends no range to those on its bus that have one, running or not."""
    units, has_target = live.generators, whole.sum_by_bus(whole.generators.v_set > 0) > 0
    is_held = (has_target & whole.buses.holds_voltage)[whole.area_of_bus >= 0]
    q_min, q_max = np.where(is_held[units.bus] & (units.v_set <= 0), units.q, [units.q_min, units.q_max])
    return replace(live, generators=replace(units, q_min=q_min, q_max=q_max))


def _with_loops_noted(live: Network, whole: Network) -> Network:
    """A bypassed branch carries nothing, unless it has charging or a ratio that drives a current round the loop."""
    branches = whole.branches
    loops = branches.take(
        branches.in_service & (branches.from_bus == branches.to_bus) & (whole.area_of_bus[branches.from_bus] >= 0)
    )
    draws = abs(loops.charging) + abs(loops.from_shunt) + abs(loops.to_shunt) + abs(loops.tap - 1) > _NEGLIGIBLE
    return noted(live, "branches whose two ends are one bus are left out", loops.ids, bool(draws.any()))


def _with_ties(live: Network) -> Network:
    """A tie keeps its flow, its rating and its outage. The units that it joins must agree on their voltage."""
    branches, units = live.branches, live.generators
    if not (is_tie := branches.impedance == 0).any():
        return live
    node = live.parts_joined_by(is_tie & (abs(branches.tap) == 1))[units.bus]
    holds, v_set = live.regulated[units.bus] & (units.v_set > 0), np.zeros(len(live.buses))
    v_set[node[holds]] = units.v_set[holds]
    live = replace(
        live,
        branches=replace(branches, impedance=np.where(is_tie, 1j * TIE_REACTANCE, branches.impedance)),
        generators=replace(units, v_set=np.where(holds, v_set[node], units.v_set)),
    )
    return noted(live, f"ties with no impedance get a reactance of {TIE_REACTANCE:g} p.u.", branches.take(is_tie).ids)


def _with_rival_targets_noted(live: Network) -> Network:
    units = live.generators.take(live.regulated[live.generators.bus] & (live.generators.v_set > 0))
    target = np.zeros(len(live.buses))
    target[units.bus] = units.v_set
    rivals = live.buses.take(np.unique(units.bus[abs(units.v_set - target[units.bus]) > SAME_TARGET]))
    return noted(live, "units on one bus have different voltage targets, and the last counts", rivals.ids)
