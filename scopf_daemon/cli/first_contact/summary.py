"""A network and a problem in words: what they hold, and what looks wrong though it is allowed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scopf_daemon.formats.files import read_file
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.case_files import unpack_case
from scopf_daemon.grid.arrays import Flags, Floats
from scopf_daemon.grid.network import UNLIMITED_POWER, Branches, Buses, Generators, Network
from scopf_daemon.grid.omission import caveats
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.causes import why_nothing_regulates
from scopf_daemon.security.problem import Problem

_FORMAT_NAMES = {
    "matpower": "MATPOWER",
    "mat": "MATPOWER (binary)",
    "pandapower": "pandapower",
    "psse": "PSS/E RAW",
    "rawx": "PSS/E RAWX",
    "powsybl": "UCTE, XIIDM or CGMES, read by pypowsybl",
}
_LARGE_IMBALANCE = 0.1  # of the load; more than losses explain


def format_name(case: Path) -> str:
    return "CGMES" if case.is_dir() else _FORMAT_NAMES[unpack_case([read_file(case)]).format]


def describe_network(network: Network) -> Iterator[str]:
    """Of all rows, in service or not."""
    buses, base = network.buses, network.base_mva
    units = network.generators.take(~network.generators.is_converter)
    tables: dict[str, Buses | Branches | Generators] = {"Buses": buses, "Branches": network.branches, "Units": units}
    for title, table in tables.items():
        idle = np.count_nonzero(~table.in_service)
        such_as = f", such as {some_of(table.ids[:2])}" if len(table) else ""
        yield f"{title}: {len(table)}" + f" ({idle} out of service)" * bool(idle) + such_as
    others = {"DC links": network.links, "Phase shifters": network.shifters, "Buses merged": network.merged_buses}
    yield from (f"{title}: {len(elements)}" for title, elements in others.items() if elements)
    if levels := [f"{kv:g}" for kv in np.unique(buses.base_kv[buses.base_kv > 0])[::-1]]:
        yield f"Voltage levels (kV): {some_of(levels)}"
    yield f"Areas: {some_of([str(network.area_names.get(area, area)) for area in np.unique(buses.area).tolist()])}"
    running = units.take(units.in_service & buses.in_service[units.bus])
    yield f"Load: {buses.load.real[buses.in_service].sum() * base:,.1f} MW"
    if fixed := buses.fixed_injection.real[buses.in_service].sum():
        yield f"Fixed injections: {fixed * base:,.1f} MW"
    lowest, highest = (_total(limits, base) for limits in (running.p_min, running.p_max))
    yield f"Generation: {running.p.sum() * base:,.1f} MW, of a range from {lowest} to {highest} MW"
    priced = f"for {np.count_nonzero(_has_price(units))} of {len(units)} units"
    yield f"Costs: {priced if network.has_costs else 'none, so solve minimises redispatch from the set points'}"
    yield f"Ramp limits: for {np.count_nonzero(np.isfinite(units.ramp_per_minute))} of {len(units)} units"
    yield f"Ratings: for {np.count_nonzero(np.isfinite(network.branches.rating))} of {len(network.branches)} branches"


def describe_problem(problem: Problem) -> Iterator[str]:
    yield f"Contingencies: {len(problem.contingencies)}"
    yield f"Uncertain injections: {len(problem.errors)}"
    yield f"Units that share in the response: {np.count_nonzero(problem.participation)}"
    yield f"Ratings limit: {problem.rules.flow_limit}" + " power" * (problem.rules.flow_limit != "current")
    yield f"Risk: {problem.risk.weighting} weighting, {problem.risk.model} model"
    if problem.risk.model == "linear":
        yield "Voltage collapse: not assessed by the linear model"
    else:
        yield f"Voltage collapse: a budget of {problem.risk.budget_of(COLLAPSE):g}, as a probability in the intact grid"


def network_warnings(live: Network) -> Iterator[str]:
    """Of an energized network."""
    buses, branches, units = live.buses, live.branches, live.generators
    yield from (f"left out, and could hide a violation: {line}" for line in caveats(live.left_out))
    for area in range(areas := live.area_of_bus.max() + 1):
        where = f"in the synchronous area of {buses.ids[(live.area_of_bus == area).argmax()]}, " * bool(areas > 1)
        if live.areas.in_dc_island[live.area_of_bus == area].any():
            continue
        if cause := why_nothing_regulates(live.within(live.area_of_bus == area)):
            yield f"{where}{cause}, so there is no power flow solution"
        yield from (where + warning for warning in _balance_warnings(live, live.area_of_bus == area))
    if (unrated := np.isinf(branches.rating)).all() and len(branches):
        yield "no branch has a rating, so no overload can be found; network.table can give ratings"
    elif unrated.any():
        yield f"branches with no rating are never overloaded: {some_of(branches.take(unrated).ids)}"
    plants = ~units.is_converter
    findings = {
        "units with no limit of active power can cover any loss": units.take(plants & (units.p_max >= UNLIMITED_POWER)),
        "set points lie outside their units' active limits": units.take(
            (units.p > units.p_max + 1e-5) | (units.p < units.p_min - 1e-5)
        ),
        "units with no cost give their power for free": units.take(
            plants & (units.p_max > units.p_min) & ~_has_price(units) & live.has_costs
        ),
    }
    yield from (f"{what}: {some_of(found.ids)}" for what, found in findings.items() if len(found))


def problem_warnings(problem: Problem) -> Iterator[str]:
    if unserved := problem.unserved_mw:
        yield f"{sum(unserved.values()):,.1f} MW of load is cut off, and counts as shed: {some_of(list(unserved))}"
    if not problem.contingencies:
        yield "there are no contingencies, so only the intact grid is studied"
    if not len(problem.errors):
        yield "nothing is uncertain, so limits are kept with no margin; see uncertainty.load_std"


def _balance_warnings(live: Network, within: Flags) -> Iterator[str]:
    units, base = live.generators.take(within[live.generators.bus]), live.base_mva
    load = live.demand.real[within].sum() * base
    lowest, output, highest = (values.sum() * base for values in (units.p_min, units.p, units.p_max))
    if load > highest:
        yield f"the load of {load:,.1f} MW is over the units' capacity of {highest:,.1f} MW, so load will be shed"
    elif load < lowest:
        yield f"the load of {load:,.1f} MW is under the sum of minimum outputs, {lowest:,.1f} MW; switch units off"
    elif abs(output - load) > _LARGE_IMBALANCE * abs(load):
        yield f"the set points give {output:,.1f} MW for a load of {load:,.1f} MW; assess shares out the gap"


def _has_price(units: Generators) -> Flags:
    return np.asarray(units.cost_polynomial[:, 1:].any(axis=1) | np.nan_to_num(units.cost_slopes).any(axis=1))


def _total(limits: Floats, base_mva: float) -> str:
    return "unlimited" if (abs(limits) >= UNLIMITED_POWER).any() else f"{limits.sum() * base_mva:,.1f}"
