"""MATPOWER case files."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.draft import without_residue
from scopf_daemon.formats.networks.matpower.accounting import account_for_columns, account_for_field, report
from scopf_daemon.formats.networks.matpower.costs import Costs, read_costs
from scopf_daemon.formats.networks.matpower.dc_lines import with_links
from scopf_daemon.formats.networks.matpower.limits import has_own_angle_limit, ramp_rates
from scopf_daemon.formats.networks.matpower.matlab import Field, parse_struct
from scopf_daemon.formats.networks.matpower.tables import CaseTable
from scopf_daemon.formats.text import read_text
from scopf_daemon.grid.arrays import Complexes, Floats, Indices, positions
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import UNLIMITED_POWER, Branches, Buses, Generators, Network

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
_CAPABILITY_CURVE = ("Pc1", "Pc2", "Qc1min", "Qc1max", "Qc2min", "Qc2max")
_NEGLIGIBLE_RATIO = 0.01  # of reactive to active power
_GEN_COLUMNS = 21  # of the format's second version

# Only comments and names can be other than ASCII, so a wrong guess at the code page changes no number.
CODE_PAGE = "cp1252"


def read_matpower(path: str | PathLike[str]) -> Network:
    """Every row of a case, in or out of service. `Network.energized` gives the part to compute on."""
    return parse_matpower(read_text(Path(path), fallback_encoding=CODE_PAGE), str(path))


def parse_matpower(text: str, file: str) -> Network:
    """The network in a case file's text; `file` is for messages."""
    return network_of(parse_struct(text, file), file)


def network_of(fields: Mapping[str, Field], file: str) -> Network:
    return _Case(fields, file).network()


class _Case:
    """Builds a network from a case's fields, and accounts for those that it does not read."""

    def __init__(self, fields: Mapping[str, Field], file: str) -> None:
        for name in ("baseMVA", "bus", "gen", "branch"):
            if name not in fields:
                raise InputError(f"{file}: there is no mpc.{name}, which a MATPOWER case needs")
        self.file = file
        self.fields = {name: field for name, field in fields.items() if not field.is_empty}
        self.base_mva = fields["baseMVA"].number()
        if not 0 < self.base_mva < np.inf:
            raise fields["baseMVA"].error("it must be a positive number")
        self.account, self._used = Account(), {"baseMVA", "version", "bus", "gen", "branch"}
        self.bus, self.gen, self.branch = (
            CaseTable.read(fields[name], name, is_version_1=self._is_version_1) for name in ("bus", "gen", "branch")
        )
        for table in (self.bus, self.gen):
            if not len(table):
                raise table.field.error("the table is empty")

    def network(self) -> Network:
        buses = self._buses()
        branches, generators = self._branches(buses), self._generators(buses)
        network = Network(self.file, self.base_mva, buses, branches, generators, "gencost" in self.fields)
        if field := self._take("dcline"):
            table = CaseTable.read(field, "dcline")
            ends = self._bus_rows(table, "fbus"), self._bus_rows(table, "tbus")
            network = with_links(network, table, *ends, self.account)
        for key, field in self.fields.items():
            if key not in self._used:
                account_for_field(self.account, key, field)
        return self.account.attach_to(network)

    def _take(self, key: str) -> Field | None:
        self._used.add(key)
        return self.fields.get(key)

    @cached_property
    def _is_version_1(self) -> bool:
        """As MATPOWER tells it."""
        if "version" in self.fields:
            return self.fields["version"].text.strip("'\"") == "1"
        return "gen" in self.fields and self.fields["gen"].matrix().values.shape[1] < _GEN_COLUMNS

    def _buses(self) -> Buses:
        table = self.bus
        number, kind = table["bus_i"], table["type"]
        table.refuse(
            (number % 1 != 0) | (number < 0), lambda row: f"bus number {number[row]:g} is not a whole number from 0 up"
        )
        _, first, group = np.unique(number, return_index=True, return_inverse=True)
        table.refuse(
            first[group] != np.arange(len(table)),
            lambda row: f"bus {number[row]:.0f} is already {table.place(first[group[row]])}",
        )
        table.refuse(
            ~np.isin(kind, (PQ, PV, REFERENCE, ISOLATED)),
            lambda row: f"type {kind[row]:g} is not 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)",
        )
        in_service, references = kind != ISOLATED, number[kind == REFERENCE]
        if not len(references):
            raise table.field.error("there is no reference bus (type 3)")
        if len(references) > 1:
            self.account.note(f"of {len(references)} reference buses, the first in the main grid is the reference")
        v_min, v_max = table.range("Vmin", "Vmax", in_service)
        table.refuse(in_service & (v_max <= 0), lambda row: f"Vmax ({v_max[row]:g}) must be positive")
        numbers = [int(value) for value in number.tolist()]
        buses = Buses(
            ids=tuple(f"bus:{value}" for value in numbers),
            names=self._names("bus_name", [f"Bus {value}" for value in numbers]),
            in_service=in_service,
            area=table["area"].astype(np.int64),
            zone=np.nan_to_num(table.unchecked("zone")).astype(np.int64),
            base_kv=np.maximum(np.nan_to_num(table.unchecked("baseKV")), 0),
            holds_voltage=(kind == PV) | (kind == REFERENCE),
            is_reference=kind == REFERENCE,
            load=table.complex("Pd", "Qd") / self.base_mva,
            fixed_injection=np.zeros(len(table), np.complex128),
            shunt=table.complex("Gs", "Bs") / self.base_mva,
            v_min=np.maximum(v_min, 0),
            v_max=v_max,
            voltage=_polar(table["Vm"], table["Va"]),
            position=np.full(len(table), complex(np.nan, np.nan)),
        )
        account_for_columns(self.account, table, buses.ids, in_service, self.base_mva)
        return buses

    def _branches(self, buses: Buses) -> Branches:
        table = self.branch
        from_bus, to_bus = self._bus_rows(table, "fbus"), self._bus_rows(table, "tbus")
        in_service = table["status"] > 0
        in_use = in_service & buses.in_service[from_bus] & buses.in_service[to_bus]
        impedance, ratio = table.complex("r", "x"), table["ratio"]
        table.refuse(in_use & (from_bus == to_bus), lambda row: f"both ends are at {buses.ids[from_bus[row]]}")
        table.refuse(in_use & (ratio < 0), lambda row: f"ratio ({ratio[row]:g}) is negative")
        rate_a, emergency = table.limit("rateA"), np.maximum(table.limit("rateB"), table.limit("rateC"))
        rating = np.where(rate_a > 0, rate_a, np.inf)
        angle_min, angle_max = table.range("angmin", "angmax", in_use)
        unlimited = (angle_min == 0) & (angle_max == 0)
        ends = list(zip(from_bus.tolist(), to_bus.tolist(), strict=True))
        default_names = [
            f"{buses.names[start]} - {buses.names[end]}" + (f" circuit {circuit}" if circuit else "")
            for (start, end), circuit in zip(ends, _ordinals([frozenset(pair) for pair in ends]), strict=True)
        ]
        branches = Branches(
            ids=tuple(f"branch:{row + 1}" for row in range(len(table))),
            names=self._names("branch_name", default_names),
            labels=("",) * len(table),
            in_service=in_service,
            from_bus=from_bus,
            to_bus=to_bus,
            impedance=without_residue(impedance),
            charging=table["b"],
            tap=_polar(np.where(ratio == 0, 1, ratio), table["angle"]),
            from_shunt=np.zeros(len(table), np.complex128),
            to_shunt=np.zeros(len(table), np.complex128),
            rating=rating / self.base_mva,
            emergency_rating=np.maximum(rating, emergency) / self.base_mva,
            angle_min=np.where(unlimited | (angle_min <= -360), -np.inf, np.deg2rad(angle_min)),
            angle_max=np.where(unlimited | (angle_max >= 360), np.inf, np.deg2rad(angle_max)),
        )
        is_limited = has_own_angle_limit(angle_min, angle_max, in_use) & ~unlimited
        has_other_ratings = (rate_a == 0) & (emergency > 0)
        for say, what, rows in (
            (
                self.account.note,
                "branches with a rateA of 0 have no limit, whatever rateB and rateC",
                has_other_ratings,
            ),
            (self.account.warn, "branches with a negative rateA have no limit", rate_a < 0),
            (self.account.warn, "angle limits are not checked after an outage", is_limited),
        ):
            report(say, what, branches.ids, rows & in_use)
        account_for_columns(self.account, table, branches.ids, in_use, self.base_mva)
        return branches

    def _generators(self, buses: Buses) -> Generators:
        table = self.gen
        bus, in_service = self._bus_rows(table, "bus"), table["status"] > 0
        in_use = in_service & buses.in_service[bus]
        limits = np.array([*table.range("Pmin", "Pmax", in_use), *table.range("Qmin", "Qmax", in_use)])
        p_min, p_max, q_min, q_max = np.clip(limits / self.base_mva, -UNLIMITED_POWER, UNLIMITED_POWER)
        ids, costs = tuple(f"gen:{row + 1}" for row in range(len(table))), Costs.zero(len(table))
        if field := self._take("gencost"):
            costs = read_costs(CaseTable.read(field, "gencost"), len(table), self.base_mva, self.account)
        # A curve whose two points are at one output is none.
        curve, shares = np.nan_to_num([table.unchecked(column) for column in _CAPABILITY_CURVE]), table.unchecked("apf")
        is_load = (p_min < 0) & (p_max == 0) & (q_min < q_max)
        # MATPOWER takes a load's power factor from the one reactive limit that is not 0.
        has_factor = is_load & ((q_min == 0) | (q_max == 0)) & (q_max - q_min > -_NEGLIGIBLE_RATIO * p_min)
        for say, what, rows in (
            (self.account.warn, "capability curves are ignored", curve[0] != curve[1]),
            (self.account.warn, "dispatchable loads (Pmin < 0 = Pmax) do not keep their power factor", has_factor),
            (self.account.note, "dispatchable loads (Pmin < 0 = Pmax) are units like any other", is_load & ~has_factor),
            (self.account.note, 'apf counts only with response.participation = "file"', np.nan_to_num(shares) != 0),
        ):
            report(say, what, ids, rows & in_use)
        default_names = [
            f"Unit {ordinal} at {buses.names[row]}" if ordinal else f"Unit at {buses.names[row]}"
            for row, ordinal in zip(bus.tolist(), _ordinals(bus.tolist()), strict=True)
        ]
        units = Generators(
            ids=ids,
            names=self._names("gen_name", default_names),
            labels=("",) * len(table),
            in_service=in_service,
            is_converter=np.zeros(len(table), bool),
            bus=bus,
            p=table["Pg"] / self.base_mva,
            q=table["Qg"] / self.base_mva,
            v_set=table["Vg"],
            p_min=p_min,
            p_max=p_max,
            q_min=q_min,
            q_max=q_max,
            capacity=p_max,
            weight=np.where(shares > 0, shares, np.nan),
            ramp_per_minute=ramp_rates(table, ids, in_use, self.account) / self.base_mva,
            cost_polynomial=costs.polynomial,
            cost_slopes=costs.slopes,
            cost_intercepts=costs.intercepts,
        )
        account_for_columns(self.account, table, ids, in_use, self.base_mva)
        return units

    def _bus_rows(self, table: CaseTable, column: str) -> Indices:
        number = table[column]
        rows = positions(number.tolist(), self.bus["bus_i"].tolist())
        table.refuse(rows < 0, lambda row: f"{column} {number[row]:.15g} is not in {self.bus.field.name}")
        return rows

    def _names(self, field: str, defaults: list[str]) -> tuple[str, ...]:
        if (given := self._take(field)) is None:
            return tuple(defaults)
        try:
            rows = given.cells()
        except InputError:
            self.account.note(f"mpc.{field} is ignored: it is not a list of names written out")
            return tuple(defaults)
        names = rows[0] if len(rows) == 1 and len(defaults) > 1 else [row[0] for row in rows]
        if len(names) != len(defaults):
            self.account.note(f"mpc.{field} is ignored: it has {len(names)} names for {len(defaults)} rows")
            return tuple(defaults)
        return tuple(one_line(name) or default for name, default in zip(names, defaults, strict=True))


def _polar(magnitude: Floats, degrees: Floats) -> Complexes:
    return np.asarray(magnitude * np.exp(1j * np.deg2rad(degrees)), np.complex128)


def _ordinals(keys: Sequence[Hashable]) -> Iterator[int]:
    """1, 2, ... among equal keys, and 0 for a key that stands alone."""
    total, seen = Counter(keys), Counter[Hashable]()
    for key in keys:
        if total[key] > 1:
            seen[key] += 1
        yield seen.get(key, 0)
