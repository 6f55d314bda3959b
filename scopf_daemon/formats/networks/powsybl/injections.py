"""Loads, shunts, generators, batteries, static compensators and DC lines."""

import math
from functools import cached_property

from scopf_daemon.formats.networks.draft import Bus, Unit
from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model, Row
from scopf_daemon.grid.equipment import Consumer, Link

_STANDS_FOR_NO_LIMIT = 9999


def add_injections(model: Model) -> None:
    draft, units = model.draft, _Units(model)
    for row in model.rows("loads"):
        bus, is_connected = model.terminal(row)
        if is_connected:
            power = complex(row["p0"], row["q0"]) / BASE_MVA
            draft.consumers.append(Consumer(**model.element("consumer", row), bus=bus.id, power=power))
    for row in model.rows("shunt_compensators"):
        bus, is_connected = model.terminal(row)
        bus.shunt += is_connected * complex(row["g"], row["b"]) * bus.base_kv**2 / BASE_MVA
    for row in model.rows("generators"):
        units.add_plant("gen", row)
    for row in model.rows("batteries"):
        units.add_plant("battery", row)
    for row in model.rows("static_var_compensators"):
        units.add_compensator(row)
    stations = {row["id"]: row for kind in ("vsc", "lcc") for row in model.rows(f"{kind}_converter_stations")}
    for row in model.rows("hvdc_lines"):
        units.add_link(row, [stations[row[f"converter_station{side}_id"]] for side in "12"])
    if ids := [row["id"] for row in model.extension("hvdcAngleDroopActivePowerControl") if row["enabled"]]:
        draft.account.note("DC lines keep their set points, and do not emulate an AC line", *ids)


class _Units:
    def __init__(self, model: Model) -> None:
        self._model, self._draft = model, model.draft
        self._controls = {row["id"]: row for row in model.extension("activePowerControl")}
        self._electrical = {row["id"]: row["bus_id"] for row in model.rows("bus_breaker_view_buses")}

    def add_plant(self, kind: str, row: Row) -> None:
        unit = self._unit(row, self._model.element(kind, row))
        unit.p, unit.p_min, unit.p_max = (row[key] / BASE_MVA for key in ("target_p", "min_p", "max_p"))
        if unit.in_service and max(row["max_p"], -row["min_p"]) >= _STANDS_FOR_NO_LIMIT:
            self._draft.account.note(
                "units with limits of 9999 MW or more can cover any loss; give them real ones", unit.id
            )
        if control := self._controls.get(row["id"]):
            factor, droop = control["participation_factor"], control["droop"]
            weight = factor if factor > 0 else row["max_p"] / droop if droop > 0 else math.nan
            unit.weight = weight if control["participate"] else 0.0
        if kind == "battery" and unit.in_service:
            self._draft.account.note("the energy in batteries is not tracked", unit.id)
        self._draft.units.append(unit)

    def add_compensator(self, row: Row) -> None:
        """Its target counts what it takes."""
        per_siemens, mode = self._model.terminal(row)[0].base_kv ** 2, row["regulating"] and row["regulation_mode"]
        own = {
            "min_q_at_target_p": row["b_min"] * per_siemens,
            "max_q_at_target_p": row["b_max"] * per_siemens,
            "voltage_regulator_on": mode == "VOLTAGE",
            "target_q": -row["target_q"] if mode == "REACTIVE_POWER" else 0.0,
        }
        unit = self._unit(row | own, self._model.element("svc", row))
        unit.p_max = 0.0
        self._draft.units.append(unit)
        self._draft.account.note(
            "static compensators have the reactive range that they have at nominal voltage", unit.id
        )

    def add_link(self, row: Row, stations: list[Row]) -> None:
        """Losses are exact at the file's set point, and follow the converters' loss factors from there."""
        sending = int(row["converters_mode"] != "SIDE_1_RECTIFIER_SIDE_2_INVERTER")
        shares = [station["loss_factor"] / 100 for station in stations]
        sent = row["target_p"]
        direct = sent * (1 - shares[sending])
        arriving = (direct - row["r"] * (direct / row["nominal_v"]) ** 2) * (1 - shares[1 - sending])
        fed = [-sent, arriving][:: -1 if sending else 1]
        units = []
        for station, mw in zip(stations, fed, strict=True):
            if "power_factor" in station:
                q = -abs(mw) * math.tan(math.acos(station["power_factor"]))
                station = station | {"target_q": q, "min_q_at_target_p": q, "max_q_at_target_p": q}
                self._draft.account.note(
                    "line-commutated converters keep the reactive draw of the file's set point", row["id"]
                )
            units.append(self._unit(station, {"id": f"link:{row['id']}"}))
        units[0].in_service = units[1].in_service = units[0].in_service and units[1].in_service
        taken, most = -fed[0] / BASE_MVA, max(row["max_p"], sent) / BASE_MVA
        constant = (sent - arriving) / BASE_MVA - sum(shares) * abs(taken)
        names, is_vsc = self._model.element("link", row), "power_factor" not in stations[0]
        link = Link(names["id"], names["name"], -most, most, constant, sum(shares), controllable=is_vsc)
        self._draft.add_link(link, taken, *units)
        self._draft.aliases |= {station["id"]: link.id for station in stations}

    def _unit(self, row: Row, names: Row) -> Unit:
        bus, is_connected = self._model.terminal(row)
        unit = Unit(**names, in_service=is_connected, bus=bus.id)
        unit.q_min, unit.q_max = (row[f"{end}_q_at_target_p"] / BASE_MVA for end in ("min", "max"))
        unit.q = 0.0 if math.isnan(row["target_q"]) else row["target_q"] / BASE_MVA
        if row.get("reactive_limits_kind") == "CURVE" and is_connected:
            self._draft.account.note(
                "reactive limits are read off the capability curve at the set point, and stay", unit.id
            )
        if row.get("voltage_regulator_on"):
            unit.v_set = self._set_point(row, unit, bus)
        if row.get("voltage_regulator_on") and unit.q_min == unit.q_max:
            unit.q = unit.q_min
        return unit

    def _set_point(self, row: Row, unit: Unit, bus: Bus) -> float:
        if not unit.in_service:
            return abs(bus.voltage)
        own = row["bus_breaker_bus_id"]
        regulated = row.get("regulated_bus_id") or self._electrical[own]
        if regulated == self._electrical[own]:
            return float(row["target_v"] / bus.base_kv)
        self._draft.account.note(
            "units that regulate a remote bus hold their own, at the voltage that this takes", unit.id
        )
        return float(self._solved_kv.get(own, abs(bus.voltage) * bus.base_kv) / bus.base_kv)

    @cached_property
    def _solved_kv(self) -> dict[str, float]:
        """By pypowsybl's own power flow, on a copy of the state. Empty where that finds none."""
        import pypowsybl

        source = self._model.source
        given = source.get_working_variant_id()
        source.clone_variant(given, "solved")
        source.set_working_variant("solved")
        try:
            parameters = pypowsybl.loadflow.Parameters(use_reactive_limits=False, write_slack_bus=False)
            pypowsybl.loadflow.run_ac(source, parameters)
            return {row["id"]: row["v_mag"] for row in self._model.rows("bus_breaker_view_buses") if row["v_mag"] > 0}
        except pypowsybl.PyPowsyblError:
            return {}
        finally:
            source.set_working_variant(given)
            source.remove_variant("solved")
