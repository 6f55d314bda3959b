"""Buses, and what hangs on them and cannot be dispatched."""

import json
import math
from contextlib import suppress
from functools import partial

from scopf_daemon.formats.networks.draft import Bus
from scopf_daemon.formats.networks.pandapower.tables import Row, RowError, Source
from scopf_daemon.grid.equipment import Consumer


def read_buses(source: Source) -> None:
    zones = dict.fromkeys(row.text("zone") for row in source.rows("bus"))
    areas = {zone: int(zone) for zone in zones if zone.isdecimal() and len(zone) < 10}
    for area, zone in enumerate([zone for zone in zones if zone not in areas], max(areas.values(), default=0) + 1):
        areas[zone] = area
        if zone:
            source.draft.area_names[area] = zone
    source.each("bus", partial(_bus, areas=areas))


def read_loads(source: Source) -> None:
    source.each("load", _load)
    source.each("motor", _motor)
    source.each("asymmetric_load", _unbalanced)
    source.each("asymmetric_sgen", _unbalanced)
    source.each("shunt", _shunt)
    source.each("ward", _ward)
    source.each("xward", _ward)


def _bus(source: Source, row: Row, areas: dict[str, int]) -> None:
    area = areas[row.text("zone")]
    bus = Bus(id=row.id, name=row.name, in_service=row.in_service, area=area, zone=area, base_kv=row.positive("vn_kv"))
    low, high = row.number("min_vm_pu", 0.0), row.number("max_vm_pu", 2.0)  # what pandapower fills in for none
    if bus.in_service and (low == 0 or high == 2):
        source.draft.account.note("voltage limits that the net does not give are taken as 0.9 and 1.1 p.u.", bus.id)
    bus.v_min, bus.v_max = low or min(bus.v_min, high), max(bus.v_max, low) if high == 2 else high
    with suppress(LookupError, TypeError, ValueError):  # only drawings use it
        shape = row.take("geo")
        bus.position = complex(*(json.loads(shape) if isinstance(shape, str) else shape)["coordinates"][:2])
    source.add_bus(bus)


def _consume(source: Source, row: Row, mva: complex) -> None:
    bus = source.bus(row)
    id_ = f"consumer:{row.index if row.table == 'load' else row.id}"
    name = row.name or f"{row.table.replace('_', ' ')} {row.index} at {bus.name or bus.id}"
    source.draft.consumers.append(Consumer(id_, name, bus.id, mva * row.number("scaling", 1.0) / source.draft.base_mva))


def _load(source: Source, row: Row) -> None:
    if not row.in_service:
        return
    _consume(source, row, row.pair("p_mw", "q_mvar"))
    shares = [row.number(column) for column in row.cells if str(column).startswith(("const_z", "const_i"))]
    id_, draws = f"consumer:{row.index}", row.pair("p_mw", "q_mvar") * row.number("scaling", 1.0)
    if source.options.flag("voltage_depend_loads", True) and any(shares) and draws:
        source.warn(row, "loads that depend on voltage are taken at constant power", id_)
    if row.flag("controllable"):
        source.note(row, "controllable loads keep their set points, unless they are shed", id_)


def _motor(source: Source, row: Row) -> None:
    if row.in_service:
        mw = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) / row.positive("efficiency_percent", 100.0)
        if (cos_phi := row.positive("cos_phi")) > 1:
            raise RowError(f"cos_phi is {cos_phi:g}, and must be 1 at most")
        _consume(source, row, complex(mw, abs(mw) * math.tan(math.acos(cos_phi))))


def _unbalanced(source: Source, row: Row) -> None:
    if not row.in_service:
        return
    phases = [row.pair(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"]
    mva = sum(phases)
    if len(set(phases)) > 1:
        source.warn(row, "unbalanced loads and generators count with the sum of their phases")
    if row.table == "asymmetric_load":
        _consume(source, row, mva)
    else:
        source.bus(row).fixed_injection += mva * row.number("scaling", 1.0) / source.draft.base_mva


def _shunt(source: Source, row: Row) -> None:
    if not row.in_service:
        return
    bus, step = source.bus(row), row.number("step", 1.0)
    if row.flag("step_dependency_table"):
        mva = source.step("shunt_characteristic_table", row, step).pair("p_mw", "q_mvar")
        row.pass_over("p_mw", "q_mvar")
    else:
        mva = row.pair("p_mw", "q_mvar") * step
    bus.shunt += mva.conjugate() * (bus.base_kv / row.positive("vn_kv", bus.base_kv)) ** 2 / source.draft.base_mva


def _ward(source: Source, row: Row) -> None:
    if row.in_service:
        bus = source.bus(row)
        bus.fixed_injection -= row.pair("ps_mw", "qs_mvar") / source.draft.base_mva
        bus.shunt += row.pair("pz_mw", "qz_mvar").conjugate() / source.draft.base_mva
