"""A result's set points, written into a MATPOWER case."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.formats.networks.matpower.costs import cost_rows
from scopf_daemon.formats.networks.matpower.matlab import parse_struct
from scopf_daemon.formats.networks.matpower.reader import ISOLATED, PQ, PV, REFERENCE, network_of
from scopf_daemon.formats.networks.matpower.tables import column_names
from scopf_daemon.grid.arrays import Floats, Indices, positions
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import UNLIMITED_POWER, Network
from scopf_daemon.security.result import Result

_UPDATED_COLUMNS = {
    "bus": "Pd Qd Vm Va",
    "gen": "Pg Qg Vg status",
    "branch": "angle status",
    "dcline": "status Pf Pt Qf Qt Vf Vt",
}


def case_text(network: Network, result: Result) -> str:
    """Every row of the network, in order, at the result's set points."""
    network = _at_result(network, result)
    buses, branches = network.buses, network.branches
    units = network.generators.take(~network.generators.is_converter)
    parts = ["function mpc = set_points", *_remarks(network, result), "mpc.version = '2';"]
    parts.append(f"mpc.baseMVA = {_number(network.base_mva)};")
    parts += [_table(name, rows.tolist()) for name, rows in _tables(network).items() if len(rows) or name != "dcline"]
    if network.has_costs:
        parts.append(_table("gencost", cost_rows(units, network.base_mva)))
    parts += [
        _names("bus", buses.names, buses.ids, _bus_numbers(network)),
        _names("gen", units.names, units.ids, range(1, len(units) + 1)),
        _names("branch", branches.names, branches.ids, range(1, len(branches) + 1)),
    ]
    return "\n".join(parts) + "\n"


def updated_case(text: str, result: Result, network: Network | None = None) -> str:
    """A MATPOWER source at the result's set points, with all its other columns and fields.

    Pass the network where a study has changed the loads or what is in service.
    """
    fields = parse_struct(text, "the case")
    tables = _tables(_at_result(network or network_of(fields, "the case"), result))
    after_header = (line for line in text.split("\n") if not line.lstrip().startswith("function"))
    parts = ["function mpc = set_points", *takewhile(lambda line: line.lstrip()[:1] in ("", "%"), after_header)]
    parts.append(f"% Set points are from a result with status {result.status}. Any flows and prices are the source's.")
    for name, field in fields.items():
        if name in tables and not field.is_empty:
            values = field.matrix().values.copy()
            if len(values) != len(tables[name]):
                raise field.error(f"it has {len(values)} rows, and the network has {len(tables[name])}")
            columns = [column_names(name).index(column) for column in _UPDATED_COLUMNS[name].split()]
            values[:, columns] = tables[name][:, columns]
            parts.append(_table(name, values.tolist()))
        elif field.computed:
            parts.append(_table(name, np.nan_to_num(field.computed.values, posinf=np.inf, neginf=-np.inf).tolist()))
        else:
            parts.append(f"mpc.{name} = " + "\n".join(line.code for line in field.lines) + ";")
    return "\n".join(parts) + "\n"


def _at_result(network: Network, result: Result) -> Network:
    buses, units, base = network.buses, network.generators, network.base_mva
    outputs = {unit.id: complex(unit.p_mw, unit.q_mvar) for unit in result.generators}
    for link in result.links:
        outputs |= link.outputs
    voltages = {bus.id: bus.vm_pu * np.exp(1j * np.deg2rad(bus.va_deg)) for bus in result.buses if bus.vm_pu != 0}
    if not outputs or not voltages or not np.isfinite([*outputs.values(), *voltages.values()]).all():
        raise InputError(f"{network.name}: the result has no set points to write (its status is {result.status})")
    known = {*units.ids, *buses.ids, *(bus.id for bus in network.merged_buses)}
    if unknown := [id_ for id_ in (*outputs, *voltages, *(shed.bus for shed in result.shed)) if id_ not in known]:
        raise InputError(f"{network.name}: the result is of another network: there is no {some_of(unknown)}")

    voltage = np.array([voltages.get(id_, guess) for id_, guess in zip(buses.ids, buses.voltage, strict=True)])
    load = buses.load.copy()
    for shed, row in zip(result.shed, positions([shed.bus for shed in result.shed], buses.ids), strict=True):
        load[row] -= shed.mw / base * (load[row] / load[row].real if load[row].real else 1)
    solved = np.array([id_ in outputs for id_ in units.ids]) & units.in_service
    power = np.where(solved, np.array([outputs.get(id_, 0j) for id_ in units.ids]) / base, units.p + 1j * units.q)
    is_live = np.array([id_ in voltages for id_ in buses.ids])
    held = {bus.id: bus.vm_set_pu for bus in result.buses if bus.vm_set_pu is not None}
    v_set = np.array([held.get(id_, size) for id_, size in zip(buses.ids, abs(voltage), strict=True)])
    units = replace(
        units,
        in_service=solved | (units.in_service & ~is_live[units.bus]),
        p=power.real,
        q=power.imag,
        v_set=np.where(solved | (units.v_set <= 0), v_set[units.bus], units.v_set),
    )
    return replace(network, buses=replace(buses, voltage=voltage, load=load), generators=units)


def _bus_numbers(network: Network) -> Indices:
    words = [short_id(id_) for id_ in network.buses.ids]
    own = [int(word) if re.fullmatch(r"0|[1-9][0-9]{0,8}", word) else -1 for word in words]
    numbers = np.array(own, np.int64)
    numbers[numbers < 0] = max(*own, 0) + 1 + np.arange(own.count(-1))
    return numbers


def _tables(network: Network) -> dict[str, Floats]:
    numbers = _bus_numbers(network)
    writers = {"bus": _buses, "gen": _units, "branch": _branches, "dcline": _links}
    return {name: np.column_stack(np.broadcast_arrays(*write(network, numbers))) for name, write in writers.items()}


def _buses(network: Network, numbers: Indices) -> list[Any]:
    buses, branches, units = network.buses, network.branches, network.generators
    kind = np.select([~buses.in_service, buses.is_reference, buses.holds_voltage], [ISOLATED, REFERENCE, PV], PQ)
    if REFERENCE not in kind:
        kind[
            units.bus[np.where(units.in_service & (network.area_of_bus[units.bus] == 0), units.p_max, -np.inf).argmax()]
        ] = REFERENCE
    closed = branches.in_service & (branches.from_bus != branches.to_bus)
    closed &= buses.in_service[branches.from_bus] & buses.in_service[branches.to_bus]
    shunt = buses.shunt.copy()
    np.add.at(shunt, branches.near_bus, np.where(np.tile(closed, 2), np.r_[branches.from_shunt, branches.to_shunt], 0))
    demand, shunt = network.demand * network.base_mva, shunt * network.base_mva
    return [
        *(numbers, kind, demand.real, demand.imag, shunt.real, shunt.imag, buses.area),
        *(abs(buses.voltage), np.angle(buses.voltage, deg=True), buses.base_kv, buses.zone, buses.v_max, buses.v_min),
    ]


def _units(network: Network, numbers: Indices) -> list[Any]:
    units, base = network.generators.take(~network.generators.is_converter), network.base_mva
    q_max, q_min, p_max, p_min = _limits(np.array([units.q_max, units.q_min, units.p_max, units.p_min]), base)
    ramp = np.where(np.isfinite(units.ramp_per_minute), units.ramp_per_minute * base, 0)
    return [
        *(numbers[units.bus], units.p * base, units.q * base, q_max, q_min, units.v_set, base, units.in_service),
        *(p_max, p_min, *[0] * 6, ramp, 0, 0, 0, np.nan_to_num(units.weight)),
    ]


def _branches(network: Network, numbers: Indices) -> list[Any]:
    branches = network.branches
    ratings = np.array([branches.rating, branches.emergency_rating])
    normal, emergency = np.where(np.isfinite(ratings), ratings * network.base_mva, 0)
    emergency = np.where(np.isinf(ratings[1]) & (normal > 0), np.inf, emergency)
    return [
        *(numbers[branches.from_bus], numbers[branches.to_bus], branches.impedance.real, branches.impedance.imag),
        *(branches.charging, normal, emergency, emergency, np.where(branches.tap == 1, 0, abs(branches.tap))),
        *(np.angle(branches.tap, deg=True), branches.in_service & (branches.from_bus != branches.to_bus)),
        *np.clip(np.rad2deg([branches.angle_min, branches.angle_max]), -360, 360),
    ]


def _links(network: Network, numbers: Indices) -> list[Any]:
    units, links, base = network.generators, network.links, network.base_mva
    start, end = (units.take(positions([link.converters[side] for link in links], units.ids)) for side in (0, 1))
    ranges: list[Floats] = []
    for side in (start, end):
        # MATPOWER lets every converter with a reactive range hold its voltage.
        holds = network.buses.holds_voltage[side.bus]
        ranges += [np.where(holds, side.q_min, side.q), np.where(holds, side.q_max, side.q)]
    taken = -start.p
    p_min = np.where([link.controllable for link in links], [link.p_min for link in links], taken)
    p_max = np.where([link.controllable for link in links], [link.p_max for link in links], taken)
    return [
        *(numbers[start.bus], numbers[end.bus], start.in_service & end.in_service),
        *(taken * base, end.p * base, start.q * base, end.q * base, start.v_set, end.v_set),
        *_limits(np.array([p_min, p_max, *ranges]), base),
        np.array([link.constant_loss for link in links]) * base,
        np.array([link.loss_per_power for link in links]) * np.where(taken < 0, -1, 1),  # MATPOWER's loss has a sign
    ]


def _limits(per_unit: Floats, base_mva: float) -> Floats:
    return np.where(abs(per_unit) >= UNLIMITED_POWER, np.copysign(np.inf, per_unit), per_unit * base_mva)


def _remarks(network: Network, result: Result) -> list[str]:
    branches, units = network.branches, network.generators
    is_mixed = np.isfinite(units.cost_slopes).any(axis=1) & units.cost_polynomial[:, 2:].any(axis=1)
    remarks = {
        f"{one_line(network.name)} at the set points of a result with status {result.status}.": True,
        "Shed load is taken off Pd and Qd.": bool(result.shed),
        "Fixed injections are taken off Pd and Qd.": network.buses.fixed_injection.any(),
        "Shunts at the ends of branches are in Gs and Bs, so they stay when their branch is lost.": (
            branches.from_shunt.any() or branches.to_shunt.any()
        ),
        f'Ratings are meant for flow_limit = "{network.flow_limit}".': network.flow_limit != "apparent",
        "Costs that are both curved and piecewise are sampled.": is_mixed.any(),
        "MATPOWER reads mpc.dcline after toggle_dcline(mpc, 'on').": bool(network.links),
    }
    return [f"% {remark}" for remark, holds in remarks.items() if holds]


def _table(name: str, rows: Sequence[Sequence[float]]) -> str:
    header = ["%\t" + "\t".join(column_names(name))] * bool(column_names(name))
    lines = ("\t" + "\t".join(map(_number, row)) + ";" for row in rows)
    return "\n".join(["", *header, f"mpc.{name} = [", *lines, "];"])


def _names(kind: str, names: Sequence[str], ids: Sequence[str], numbers: Iterable[int]) -> str:
    """An id that the case's own numbering does not give follows the name."""
    labels = (
        name if id_ in (f"{kind}:{number}", name) else f"{name} [{id_}]"
        for name, id_, number in zip(names, ids, numbers, strict=True)
    )
    quoted = ("\t'" + one_line(label).replace("'", "''") + "';" for label in labels)
    return "\n".join(["", f"mpc.{kind}_name = {{", *quoted, "};"])


def _number(value: float) -> str:
    return f"{value + 0.0:.15g}".replace("inf", "Inf").replace("nan", "NaN")
