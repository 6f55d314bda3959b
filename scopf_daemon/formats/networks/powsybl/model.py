"""A pypowsybl network's tables, and the buses made from them."""

import cmath
import math
from collections import defaultdict
from dataclasses import replace
from typing import Any

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.draft import Bus, Draft
from scopf_daemon.formats.networks.powsybl.document import Document
from scopf_daemon.grid.equipment import Consumer
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

BASE_MVA = 100.0
Row = dict[str, Any]

_TAP_CHANGERS = {
    "ratio_tap_changers": "ratio tap changers stay at their position, and regulate nothing",
    "phase_tap_changers": "phase shifters regulate no flow",
}


class Model:
    def __init__(self, source: Any, name: str, is_cgmes: bool) -> None:
        self.source, self.draft, self.is_cgmes = source, Draft(name, BASE_MVA), is_cgmes
        self.document, self.non_participating = Document(source), set[str]()
        self.buses: dict[str, Bus] = {}  # by the file's id
        self._levels = {row["id"]: row for row in self.rows("voltage_levels")}
        self._countries = {row["id"]: row["country"] for row in self.rows("substations")}
        self._areas = {name: area for area, name in enumerate(sorted(set(self._countries.values()) - {""}), 1)}
        self._positions = {row["id"]: row for row in self.extension("substationPosition")}
        self.draft.area_names = {area: name for name, area in self._areas.items()}
        self._add_buses()

    def rows(self, table: str, **options: bool) -> list[Row]:
        from pypowsybl import PyPowsyblError

        try:
            frame = getattr(self.source, f"get_{table}")(all_attributes=True, **options)
        except PyPowsyblError as error:
            what, cause = table.replace("_", " "), one_line(str(error))[:200]
            raise InputError(f"{self.draft.file}: its {what} are incomplete, and cannot be read: {cause}") from None
        return _records(frame.sort_index() if self.source.source_format == "CGMES" else frame)  # its order varies

    def extension(self, name: str) -> list[Row]:
        return _records(self.source.get_extensions(name))

    def element(self, kind: str, row: Row) -> dict[str, Any]:
        """Its id and name. Lists may know it by the file's id alone."""
        self.draft.aliases[row["id"]] = id_ = f"{kind}:{row['id']}"
        return {"id": id_, "name": row["name"] or row["id"]}

    def terminal(self, row: Row, side: str = "") -> tuple[Bus, bool]:
        """The bus, and whether the element is connected to it."""
        if bus := self.buses.get(row[f"bus_breaker_bus{side}_id"]):
            return bus, bool(row[f"connected{side}"])
        level = row[f"voltage_level{side}_id"]
        if (key := f"{level}:unconnected") not in self.buses:
            self._add_bus(key, "", level).in_service = False
        return self.buses[key], False

    def inner_bus(self, id_: str, name: str, beside: Bus, kv: float) -> Bus:
        """One that only the model has. Its voltage has no limits."""
        own: Row = {"id": f"bus:{id_}", "name": name, "base_kv": kv, "v_min": 0.0, "v_max": math.inf}
        bus = Bus(area=beside.area, zone=beside.zone, voltage=beside.voltage, position=beside.position, **own)
        self.draft.buses.append(bus)
        return bus

    def network(self) -> Network:
        draft = self.draft
        closed = {row["id"] for row in self.rows("2_windings_transformers") if row["connected1"] and row["connected2"]}
        closed |= {
            row["id"]
            for row in self.rows("3_windings_transformers")
            if sum(row[f"connected{side}"] for side in "123") > 1
        }
        for table, what in _TAP_CHANGERS.items():
            if ids := [row["id"] for row in self.rows(table) if row["regulating"] and row["id"] in closed]:
                draft.account.warn(what, *ids)
        for row in self.rows("aliases"):
            if row["id"] in draft.aliases and not row["alias_type"].startswith("CGMES."):
                draft.aliases.setdefault(row["alias"], draft.aliases[row["id"]])
        self._choose_references()
        return replace(draft.network(), non_participating=frozenset(self.non_participating))

    def _add_buses(self) -> None:
        for row in self.rows("bus_breaker_view_buses"):
            bus = self._add_bus(row["id"], row["name"], row["voltage_level_id"])
            if row["v_mag"] > 0 and math.isfinite(row["v_angle"]):
                bus.voltage = cmath.rect(row["v_mag"] / bus.base_kv, math.radians(row["v_angle"]))
            if power := complex(row["fictitious_p0"], row["fictitious_q0"]) / BASE_MVA:
                self.draft.consumers.append(Consumer(f"consumer:{row['id']}:fictitious", bus.name, bus.id, power))
            self.draft.aliases[row["id"]] = bus.id
        for row in self.rows("busbar_sections"):
            self.draft.aliases[row["id"]] = self.terminal(row)[0].id
        for row in self.rows("switches"):
            ends = [self.buses.get(row[f"bus_breaker_bus{side}_id"]) for side in "12"]
            if not row["open"] and ends[0] and ends[1]:
                self.draft.closed_switches.append((ends[0].id, ends[1].id))

    def _add_bus(self, key: str, name: str, level_id: str) -> Bus:
        level = self._levels[level_id]
        kv, substation = level["nominal_v"], level["substation_id"]
        area = self._areas.get(self._countries.get(substation, ""), len(self._areas) + 1)
        bus = Bus(id=f"bus:{key}", name=name or level["name"] or key, base_kv=kv, area=area, zone=area)
        low, high = level["low_voltage_limit"] / kv, level["high_voltage_limit"] / kv
        if math.isnan(low + high):
            self.draft.account.note("voltage limits that the file does not give are taken as 0.9 and 1.1 p.u.", bus.id)
        bus.v_min = min(bus.v_min, high) if math.isnan(low) else low
        bus.v_max = max(bus.v_max, low) if math.isnan(high) else high
        if position := self._positions.get(substation):
            bus.position = complex(position["longitude"], position["latitude"])
        self.buses[key] = bus
        self.draft.buses.append(bus)
        return bus

    def _choose_references(self) -> None:
        members = defaultdict(list)
        for row in self.rows("bus_breaker_view_buses"):
            members[row["bus_id"]].append(self.buses[row["id"]])
        slacks = [bus for row in self.extension("slackTerminal") for bus in members[row["bus_id"]][:1]]
        if not slacks and (running := [unit for unit in self.draft.units if unit.in_service and unit.v_set]):
            largest = max(running, key=lambda unit: (unit.p_max, unit.p))
            slacks = [bus for bus in self.draft.buses if bus.id == largest.bus]
        for bus in slacks:
            bus.is_reference = True


def by_id(rows: list[Row], key: str = "id") -> dict[str, list[Row]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[row[key]].append(row)
    return grouped


def _records(frame: Any) -> list[Row]:
    return list(frame.reset_index().to_dict("records"))
