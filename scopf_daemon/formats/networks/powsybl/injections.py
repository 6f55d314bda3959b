"""Loads, shunts, generators, batteries, static compensators and DC lines."""

import math

from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.powsybl.links import add_links
from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model, Row
from scopf_daemon.formats.networks.powsybl.units import Units
from scopf_daemon.grid.equipment import Consumer

_NO_POWER_MW = 1e-4


def add_injections(model: Model) -> None:
    draft, units = model.draft, Units(model)
    for row in model.rows("loads"):
        bus, is_connected = model.terminal(row)
        if is_connected:
            power = complex(row["p0"], row["q0"]) / BASE_MVA
            draft.consumers.append(Consumer(**model.element("consumer", row), bus=bus.id, power=power))
    for row in model.rows("shunt_compensators"):
        bus, is_connected = model.terminal(row)
        bus.shunt += is_connected * complex(row["g"], row["b"]) * bus.base_kv**2 / BASE_MVA
        if is_connected and row["voltage_regulation_on"]:
            draft.account.warn("shunts stay at their section, and regulate no voltage", row["id"])
    _add_plants(model, units)
    for row in model.rows("static_var_compensators"):
        _add_compensator(model, units, row)
    add_links(model, units)


def _add_plants(model: Model, units: Units) -> None:
    draft, generators = model.draft, model.rows("generators")
    controls = dict(model.document.extensions("activePowerControl"))  # Its table leaves out those of batteries.
    # A file in which nothing generates holds no dispatch, so it tells nothing of which units run.
    has_dispatch = any(abs(row["target_p"]) > _NO_POWER_MW for row in generators)
    for kind, row in [*(("gen", row) for row in generators), *(("battery", row) for row in _batteries(model))]:
        is_stopped = kind == "gen" and has_dispatch and _is_stopped(row)
        unit = units.unit(row, model.element(kind, row), may_regulate=not is_stopped)
        unit.p, unit.p_min, unit.p_max = (row[key] / BASE_MVA for key in ("target_p", "min_p", "max_p"))
        if row.get("condenser") and abs(row["target_p"]) < _NO_POWER_MW:
            unit.capacity, unit.p_min, unit.p_max = unit.p_max, 0.0, 0.0
        elif unit.p and unit.p_min == unit.p_max == 0:
            unit.p_min = unit.p_max = unit.p
            draft.account.note(
                "units whose active limits are both 0, such as equivalents, keep their set point", unit.id
            )
        if is_stopped and unit.in_service:
            unit.in_service = False
            model.terminal(row)[0].fixed_injection += 1j * unit.q
            draft.account.note("units at 0 MW whose minimum is above that are stopped, and out of service", unit.id)
        if unit.in_service and has_dispatch and abs(row["target_p"]) < _NO_POWER_MW and unit.p_max > unit.p_min:
            model.non_participating.add(unit.id)
            draft.account.note("units at 0 MW are no reserve, unless the study gives them a share", unit.id)
        if row["id"] in controls:
            _apply_control(model, unit, controls[row["id"]].attrib)
        if kind == "battery" and unit.in_service:
            draft.account.note("the energy in batteries is not tracked", unit.id)
        draft.units.append(unit)


def _is_stopped(row: Row) -> bool:
    """As PowSyBl has it: condensers and equivalents regulate with no active power."""
    return bool(abs(row["target_p"]) < _NO_POWER_MW < row["min_p"] and not (row["condenser"] or row["fictitious"]))


def _batteries(model: Model) -> list[Row]:
    """An extension holds their control of voltage."""
    batteries = {row["id"]: row for row in model.rows("batteries")}
    terminals = model.source.get_terminals() if batteries else None
    for id_, control in model.document.extensions("voltageRegulation"):
        if terminals is not None and id_ in batteries and control.get("voltageRegulatorOn") == "true":
            batteries[id_] |= {"voltage_regulator_on": True, "target_v": float(control.get("targetV", math.nan))}
            if (remote := control.find("terminalRef")) is not None:
                ends = terminals.loc[[remote.attrib["id"]]]
                ends = ends[ends.element_side == remote.attrib["side"]] if "side" in remote.attrib else ends
                batteries[id_] |= {"regulated_element_id": remote.attrib["id"], "regulated_bus_id": ends.bus_id.iloc[0]}
    return list(batteries.values())


def _apply_control(model: Model, unit: Unit, control: dict[str, str]) -> None:
    factor, droop, least, most = (
        float(control.get(key, math.nan)) for key in ("participationFactor", "droop", "minTargetP", "maxTargetP")
    )
    unit.weight = factor if factor > 0 else unit.p_max * BASE_MVA / droop if droop > 0 else math.nan
    if control["participate"] != "true":
        unit.weight = 0.0
        model.non_participating.add(unit.id)
    # These bound how far it is moved, so a set point beyond them is no breach.
    unit.capacity = max(unit.capacity, unit.p_max)
    if not math.isnan(most):
        unit.p_max = min(unit.p_max, max(most / BASE_MVA, unit.p, unit.p_min))
    if not math.isnan(least):
        unit.p_min = max(unit.p_min, min(least / BASE_MVA, unit.p, unit.p_max))


def _add_compensator(model: Model, units: Units, row: Row) -> None:
    """Its target counts what it takes."""
    per_siemens, mode = model.terminal(row)[0].base_kv ** 2, row["regulating"] and row["regulation_mode"]
    own = {
        "min_q_at_target_p": row["b_min"] * per_siemens,
        "max_q_at_target_p": row["b_max"] * per_siemens,
        "voltage_regulator_on": mode == "VOLTAGE",
        "target_q": -row["target_q"] if mode == "REACTIVE_POWER" else 0.0,
    }
    unit = units.unit(row | own, model.element("svc", row))
    unit.p_max = 0.0
    model.draft.units.append(unit)
    if unit.in_service:
        tell = model.draft.account.warn if mode else model.draft.account.note
        tell("static compensators have the reactive range that they have at nominal voltage", unit.id)
