"""A unit's reactive output and its control of voltage, as generators, batteries, compensators and converters share."""

import math
from functools import cached_property

from scopf_daemon.formats.networks.draft import Bus, Unit
from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model, Row, by_id
from scopf_daemon.grid.energizing import SAME_TARGET

_NARROWER_MVAR = 1.0
_LEAST_RANGE_MVAR = 1.0  # PowSyBl lets no unit with less regulate.


class Units:
    def __init__(self, model: Model) -> None:
        self._model, self._account = model, model.draft.account
        self._buses = {row["id"]: row for row in model.rows("bus_breaker_view_buses")}
        self._curves = by_id(model.rows("reactive_capability_curve_points"))
        self._targets: dict[str, float] = {}  # by electrical bus

    def unit(self, row: Row, names: Row, may_regulate: bool = True) -> Unit:
        bus, is_connected = self._model.terminal(row)
        unit = Unit(**names, in_service=is_connected, bus=bus.id)
        least, most = row["min_q_at_target_p"], row["max_q_at_target_p"]
        unit.q_min, unit.q_max = least / BASE_MVA, most / BASE_MVA
        unit.q = 0.0 if math.isnan(row["target_q"]) else row["target_q"] / BASE_MVA
        if not (is_connected and may_regulate):
            unit.v_set = abs(bus.voltage) * bool(row.get("voltage_regulator_on"))
            return unit
        if points := self._curves.get(row["id"]):
            narrows = any(max(one["min_q"] - least, most - one["max_q"]) > _NARROWER_MVAR for one in points)
            tell = self._account.warn if narrows else self._account.note
            tell("reactive limits are read off the capability curve at the set point, and stay", unit.id)
        if row.get("voltage_regulator_on"):
            self._regulate(unit, row, bus)
        elif unit.q and least == most == 0:
            unit.q_min = unit.q_max = unit.q
            self._account.note("units whose reactive limits are both 0 keep their reactive set point", unit.id)
        return unit

    def _regulate(self, unit: Unit, row: Row, bus: Bus) -> None:
        own = self._buses[row["bus_breaker_bus_id"]]
        if row["max_q_at_target_p"] - row["min_q_at_target_p"] < _LEAST_RANGE_MVAR:
            if unit.q_max or unit.q_min or own["synchronous_component"] in self._areas_with_limits:
                unit.q = min(max(unit.q, unit.q_min), unit.q_max) if unit.q_max or unit.q_min else unit.q
                tell = self._account.note if unit.q_min <= unit.q <= unit.q_max else self._account.warn
                tell("regulating units with no reactive range hold no voltage, and give their target", unit.id)
                unit.q_min = unit.q_max = unit.q
                return
            self._account.warn(
                "every regulating unit has reactive limits of 0, so they are taken as unlimited", unit.id
            )
            unit.q_min, unit.q_max = -math.inf, math.inf
        is_local = row.get("regulated_element_id", row["id"]) == row["id"]
        regulated = own["bus_id"] if is_local else row["regulated_bus_id"]
        if regulated == own["bus_id"]:
            unit.v_set = row["target_v"] / bus.base_kv
        elif self._area_of.get(regulated) == own["synchronous_component"]:
            self._account.warn(
                "units that regulate a remote bus hold their own, at the voltage that this takes", unit.id
            )
            unit.v_set = self._solved_kv.get(own["id"], abs(bus.voltage) * bus.base_kv) / bus.base_kv
        else:
            self._account.note("units that regulate a bus that is cut off from them hold no voltage", unit.id)
            return
        first = self._targets.setdefault(own["bus_id"] or own["id"], unit.v_set)
        if abs(first - unit.v_set) > SAME_TARGET:
            self._account.note("units on one bus have different voltage targets, and the first counts", unit.id)
        unit.v_set = first

    @cached_property
    def _area_of(self) -> dict[str, int]:
        return {row["bus_id"]: row["synchronous_component"] for row in self._buses.values() if row["bus_id"]}

    @cached_property
    def _areas_with_limits(self) -> set[int | None]:
        """Where no generator has any reactive limit but 0, the file has simply left them out."""
        return {
            self._area_of.get(row["bus_id"])
            for row in self._model.rows("generators")
            if row["voltage_regulator_on"] and (row["min_q_at_target_p"] or row["max_q_at_target_p"])
        }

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
