"""A study as it stands at one time, under the forecasts and the changes for that time."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.formats.series import LOADS, Kind, load_members
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.arrays import Floats, positions
from scopf_daemon.grid.network import Branches, Buses, Generators
from scopf_daemon.security.problem import Problem
from scopf_daemon.service.outlook import Outlook


@dataclass(frozen=True)
class Scenario:
    problem: Problem
    fed_units: frozenset[str]  # those whose upper limit is a forecast of their available power


def apply_outlook(study: Study, outlook: Outlook) -> Scenario:
    buses, load_notes = forecast_loads(study, outlook)
    generators, unit_notes = _units(study, outlook)
    notes = (*study.network.notes, *outlook.notes, *load_notes, *unit_notes)
    network = replace(
        study.network, buses=buses, generators=generators, branches=_branches(study, outlook), notes=notes
    )
    connected = network.still_connected(study.network)
    fed = of_kind(outlook, "availability")
    problem = study.problem(
        replace(network, buses=replace(buses, in_service=connected)),
        source_mw=of_kind(outlook, "source"),
        fed_units=tuple(fed),
        deviations=outlook.deviations,
        schedule_mw=of_kind(outlook, "schedule"),
    )
    cut_off = buses.take(buses.in_service & ~connected & (buses.load.real > 0))
    unserved_mw = dict(zip(cut_off.ids, (cut_off.load.real * network.base_mva).tolist(), strict=True))
    # A run keeps no N-1 table: it would be most of the store, and can be worked out when it is asked for.
    problem = replace(problem, unserved_mw={**unserved_mw, **problem.unserved_mw}, table_loading=None)
    return Scenario(problem, frozenset(fed))


def of_kind(outlook: Outlook, kind: Kind) -> dict[str, float]:
    return {target.key: value for target, value in outlook.values.items() if target.kind == kind}


def _column(outlook: Outlook, kind: Kind, ids: tuple[str, ...], default: Floats, per_unit: float = 1.0) -> Floats:
    given, values = of_kind(outlook, kind), default.astype(np.float64)
    if given:
        values[positions(list(given), ids)] = np.array(list(given.values())) / per_unit
    return values


def forecast_loads(study: Study, outlook: Outlook, start: Buses | None = None) -> tuple[Buses, list[str]]:
    """Narrow series come first; a wider one scales the remaining loads so that its total holds too."""
    buses, notes = start or study.network.buses, []
    load, settled = buses.load.copy(), ~buses.in_service
    for target in sorted((one for one in outlook.values if one.kind in LOADS), key=lambda one: LOADS.index(one.kind)):
        members, mw = load_members(buses, target), outlook.values[target]
        free = members & ~settled
        wanted, present = mw / study.network.base_mva - load.real[members & settled].sum(), load.real[free].sum()
        if members.sum() == 1 and free.any() and present == 0:
            load[free] += wanted
        elif present != 0 and (wanted / present >= 0 or members.sum() == 1):
            load[free] *= wanted / present
        elif not np.isclose(wanted, 0, atol=1e-6):
            notes.append(
                f"{study.catalog.name(target)} ({mw:g} MW) is not applied: narrower series leave no room for it"
            )
            continue
        settled = settled | members
    return replace(buses, load=load), notes


def _units(study: Study, outlook: Outlook) -> tuple[Generators, list[str]]:
    units, base, notes = study.network.generators, study.network.base_mva, []
    status = _column(outlook, "status", units.ids, np.full(len(units), np.nan))
    in_service = np.where(np.isnan(status), units.in_service, status == 1)
    capacity, p_max = (_column(outlook, "pmax", units.ids, most, base) for most in (units.capacity, units.p_max))
    p_min = _column(outlook, "pmin", units.ids, units.p_min, base)
    available = _column(outlook, "availability", units.ids, np.full(len(units), np.nan), base)
    for row in np.flatnonzero(available > 1.01 * capacity):
        mw, capacity_mw = available[row] * base, capacity[row] * base
        notes.append(f"{units.names[row]} ({mw:g} MW) is held to the unit's capacity of {capacity_mw:g} MW")
    for row in np.flatnonzero((available > 0) & ~in_service & np.isnan(status)):
        notes.append(f"{units.names[row]} is out of service in the case; the series status:{units.ids[row]} starts it")
    for row in np.flatnonzero(~in_service & (_column(outlook, "setpoint", units.ids, np.zeros(len(units))) != 0)):
        notes.append(f"the measured set point of {units.names[row]} is not applied: the unit is out of service")
    p_min, p_max = (
        np.where(np.isnan(available), p_min, np.minimum(p_min, 0)),
        np.where(np.isnan(available), p_max, np.minimum(capacity, available)),
    )
    for row in np.flatnonzero(in_service & (p_min > p_max)):
        notes.append(f"{units.names[row]} is held at its maximum, which is under its minimum")
    return replace(units, in_service=in_service, p_min=np.minimum(p_min, p_max), p_max=p_max), notes


def _branches(study: Study, outlook: Outlook) -> Branches:
    """The emergency rating follows the normal one in proportion, unless it has a series of its own."""
    branches, base = study.network.branches, study.network.base_mva
    rating = _column(outlook, "rating", branches.ids, branches.rating, base)
    rated = np.isfinite(branches.rating)
    ratio = np.divide(branches.emergency_rating, branches.rating, out=np.ones(len(branches)), where=rated)
    emergency = np.where(rating == branches.rating, branches.emergency_rating, rating * ratio)
    emergency = _column(outlook, "emergency_rating", branches.ids, emergency, base)
    return replace(
        branches,
        in_service=_column(outlook, "branch_status", branches.ids, branches.in_service.astype(np.float64)) == 1,
        rating=np.minimum(rating, emergency),
        emergency_rating=emergency,
    )
