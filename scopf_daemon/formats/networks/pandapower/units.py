"""Generators, external grids, storage, DC lines, and the sources within extended wards."""

import math

import numpy as np

from scopf_daemon.formats.networks.draft import Branch, Unit
from scopf_daemon.formats.networks.pandapower.branches import name_of
from scopf_daemon.formats.networks.pandapower.tables import Row, RowError, Source
from scopf_daemon.grid.equipment import Link

_CURVES = "q_capability_curve_table"
_NEGLIGIBLE = 1e-5  # p.u.
_VOLTAGE_MOVES = "solve may move voltage set points that the net marks as not controllable, within the bus's limits"


def read_units(source: Source) -> None:
    source.each("ext_grid", _external_grid)
    source.each("gen", _generator)
    source.each("sgen", _static)
    source.each("storage", _static)
    source.each("xward", _ward_source)
    source.each("dcline", _dc_line)


def _add(source: Source, row: Row) -> Unit:
    bus = source.bus(row)
    name = row.name or f"{row.table.replace('_', ' ')} {row.index} at {bus.name or bus.id}"
    unit = Unit(id=row.id, name=name, in_service=row.in_service, bus=bus.id, weight=0.0)
    source.draft.units.append(unit)
    return unit


def _range(source: Source, row: Row, quantity: str) -> tuple[float, float]:
    base = source.draft.base_mva
    return row.number(f"min_{quantity}", -math.inf) / base, row.number(f"max_{quantity}", math.inf) / base


def _hold_voltage(source: Source, unit: Unit, v_set: float, q_range: tuple[float, float]) -> None:
    unit.v_set, (unit.q_min, unit.q_max) = v_set, q_range
    unit.q = min(max(0.0, unit.q_min), unit.q_max)


def _external_grid(source: Source, row: Row) -> None:
    unit = _add(source, row)
    unit.p_min, unit.p_max = _range(source, row, "p_mw")
    unit.weight = row.number("slack_weight", 1.0)
    _hold_voltage(source, unit, row.positive("vm_pu"), _range(source, row, "q_mvar"))
    source.bus(row).is_reference |= unit.in_service
    if not row.flag("controllable"):
        source.note(row, _VOLTAGE_MOVES)


def _generator(source: Source, row: Row) -> None:
    unit, bus, is_slack = _add(source, row), source.bus(row), row.flag("slack")
    unit.p = row.number("p_mw") * row.number("scaling", 1.0) / source.draft.base_mva
    unit.weight, moves = row.number("slack_weight", 0.0), is_slack or row.flag("controllable", True)
    _hold_voltage(source, unit, row.positive("vm_pu"), _reactive_range(source, row, moves))
    if is_slack:
        unit.p_min, unit.p_max = _range(source, row, "p_mw")
        row.pass_over("sn_mva")  # As in pandapower, only its own limits bound a slack.
    else:
        _set_active_range(source, row, unit, moves)
        if unit.p == 0 and row.number("min_p_mw", 0.0) > 0:
            source.warn(row, "units at 0 MW whose minimum is above that are taken as running, as in pandapower")
    if unit.in_service:
        bus.is_reference |= is_slack
        bus.v_min = max(bus.v_min, row.number("min_vm_pu", 0.0))
        bus.v_max = min(bus.v_max, row.number("max_vm_pu", math.inf))
        if not row.flag("controllable", True):
            source.note(row, _VOLTAGE_MOVES)


def _static(source: Source, row: Row) -> None:
    """An sgen, or storage, whose table counts what it takes."""
    unit, controllable = _add(source, row), row.flag("controllable")
    scale = row.number("scaling", 1.0) / source.draft.base_mva
    unit.p, unit.q = row.number("p_mw") * scale, row.number("q_mvar", 0.0) * scale
    _set_active_range(source, row, unit, controllable)
    low, high = _reactive_range(source, row, controllable)
    if _is_outside(unit.q, low, high):
        is_clipped = row.table == "sgen" and source.options.flag("enforce_q_lims")
        say = source.warn if is_clipped else source.note
        say(row, "units that hold no voltage keep their reactive set point, though it is beyond their limits")
    if not controllable:
        low = high = unit.q
    unit.q_min = low if math.isfinite(low) else min(unit.q, high)
    unit.q_max = high if math.isfinite(high) else max(unit.q, low)
    if row.table == "storage":
        unit.p, unit.p_min, unit.p_max = -unit.p, -unit.p_max, -unit.p_min
        unit.q, unit.q_min, unit.q_max = -unit.q, -unit.q_max, -unit.q_min
        unit.capacity = -row.number("min_p_mw", -row.number("sn_mva", 0.0)) / source.draft.base_mva
        if controllable:
            _account_for_energy(source, row, unit)


def _account_for_energy(source: Source, row: Row, unit: Unit) -> None:
    most = row.number("max_e_mwh", math.nan)
    stored = most * row.number("soc_percent", math.nan) / 100
    if (stored <= row.number("min_e_mwh", 0.0) and unit.p_max > 0) or (stored >= most and unit.p_min < 0):
        source.warn(row, "storage that is empty or full counts with its whole range")
    else:
        source.note(row, "the energy in storage is not tracked")


def _is_outside(value: float, low: float, high: float) -> bool:
    return not low - _NEGLIGIBLE <= value <= high + _NEGLIGIBLE


def _set_active_range(source: Source, row: Row, unit: Unit, controllable: bool) -> None:
    """A missing limit does not count as endless room, which would pass for reserve."""
    size = row.number("sn_mva", 0.0) / source.draft.base_mva
    low, high = _range(source, row, "p_mw")
    unit.capacity = high if math.isfinite(high) else size
    if not controllable:
        unit.p_min = unit.p_max = unit.p
        if unit.p and _is_outside(unit.p, low, high):
            source.warn(row, "units that are not controllable are set beyond their limits, which are not monitored")
        return
    unit.p_min = low if "min_p_mw" in row.cells else min(unit.p, high, -size if row.table == "storage" else 0.0)
    unit.p_max = high if "max_p_mw" in row.cells else max(unit.p, low, size)
    if "max_p_mw" not in row.cells:
        source.note(row, "units with no max_p_mw go no higher than their sn_mva or their set point")


def _reactive_range(source: Source, row: Row, moves: bool) -> tuple[float, float]:
    """`moves` says whether the unit's active output can leave its set point."""
    stated = _range(source, row, "q_mvar")
    if not row.flag("reactive_capability_curve"):
        return stated
    curve = row.whole("id_q_capability_characteristic")
    entries = [one for one in source.rows(_CURVES) if one.cells.get("id_q_capability_curve") == curve]
    if not entries and not moves and row.table != "gen":
        source.note(row, "fixed units whose capability curve is missing keep their set point")
        return stated
    if not entries:
        raise RowError(f"net.{_CURVES} has no curve {curve}")
    for entry in entries:
        entry.pass_over("id_q_capability_curve")
    points = sorted((one.number("p_mw"), one.number("q_min_mvar"), one.number("q_max_mvar")) for one in entries)
    if moves and len({point[1:] for point in points}) > 1:
        source.warn(row, "reactive limits are read off the capability curve at the net's set point, and stay")
    (mw, *limits), at = np.array(points).T, row.number("p_mw")
    if row.text("curve_style") == "constantYValue":
        at = mw[mw <= at].max(initial=mw[0])
    low, high = (float(np.interp(at, mw, mvar)) / source.draft.base_mva for mvar in limits)
    return low, high


def _ward_source(source: Source, row: Row) -> None:
    if not row.in_service:
        return
    unit, bus = _add(source, row), source.bus(row)
    inner = source.inner_bus(row.id, f"{unit.name}, source", bus)
    unit.bus, unit.p_max, unit.v_set = inner.id, 0.0, row.positive("vm_pu")
    inner.v_min, inner.v_max = min(bus.v_min, unit.v_set), max(bus.v_max, unit.v_set)
    impedance = row.pair("r_ohm", "x_ohm") * source.draft.base_mva / bus.base_kv**2
    name = f"{unit.name}, impedance"
    source.draft.branches.append(
        Branch(id=f"{row.id}:impedance", name=name, from_bus=bus.id, to_bus=inner.id, impedance=impedance)
    )
    source.note(row, _VOLTAGE_MOVES)


def _dc_line(source: Source, row: Row) -> None:
    base, buses = source.draft.base_mva, (source.bus(row, "from_bus"), source.bus(row, "to_bus"))
    sent, most = row.number("p_mw") / base, row.number("max_p_mw", abs(row.number("p_mw"))) / base
    constant, share = row.number("loss_mw", 0.0) / base, row.number("loss_percent", 0.0) / 100
    id_, name, controllable = f"link:{row.index}", name_of(row, *buses), "max_p_mw" in row.cells
    if sent >= 0:
        link, taken = Link(id_, name, 0.0, most, constant, share, controllable), sent or constant / (1 - share)
    else:  # pandapower reckons losses on what is sent, and a link on what passes its from end
        kept = 1 - share
        link = Link(id_, name, min(constant - most * kept, 0.0), 0.0, constant / kept, share / kept, controllable)
        taken = constant + sent * kept
    in_service = row.in_service and all(bus.in_service for bus in buses)
    if not in_service:
        source.warn(row, "DC lines with an end at a bus out of service are left out, while runpp keeps the other", id_)
    elif abs(sent) > most + _NEGLIGIBLE:
        source.warn(row, "DC lines are set beyond their max_p_mw, which is not monitored", id_)
    start, end = (Unit(id="", bus=bus.id, in_service=in_service, weight=0.0) for bus in buses)
    for unit, side in ((start, "from"), (end, "to")):
        _hold_voltage(source, unit, row.positive(f"vm_{side}_pu"), _range(source, row, f"q_{side}_mvar"))
    source.draft.add_link(link, taken, start, end)
    source.draft.aliases[row.id] = id_
