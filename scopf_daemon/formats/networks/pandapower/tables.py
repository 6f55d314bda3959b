"""A net's tables row by row, with messages that name the row and the column."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.draft import Bus, Draft
from scopf_daemon.grid.errors import InputError

Net: TypeAlias = Any  # a pandapowerNet

_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


class RowError(Exception):
    """What is wrong with the row that is being read."""


@dataclass(frozen=True)
class Row:
    """Its methods record the cells that they give, so that the rest can be reported. A look at `cells` does not."""

    table: str
    index: int
    cells: dict[str, Any]  # without the empty ones
    read: set[str] = field(default_factory=set)

    @property
    def id(self) -> str:
        return f"{self.table}:{self.index}"

    @property
    def name(self) -> str:
        return self.text("name")

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def take(self, column: str, default: Any = None) -> Any:
        self.read.add(column)
        return self.cells.get(column, default)

    def pass_over(self, *columns: str) -> None:
        """Settle cells whose place something else takes, or that a note of their own covers."""
        self.read.update(columns)

    def text(self, column: str) -> str:
        value = self.take(column, "")
        return one_line(str(int(value) if isinstance(value, float) and value.is_integer() else value))

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.take(column, default)
        if not isinstance(value, int | float | np.bool_ | np.number) or value not in (0, 1):
            raise RowError(f"{column} is {value!r:.40}, not true or false")
        return bool(value)

    def number(self, column: str, default: float | None = None) -> float:
        if column not in self.cells:
            if default is None:
                raise RowError(f"{column} is missing")
            return default
        try:
            return float(self.take(column))
        except (OverflowError, TypeError, ValueError):
            raise RowError(f"{column} is {self.cells[column]!r:.40}, not a number") from None

    def positive(self, column: str, default: float | None = None) -> float:
        if not 0 < (value := self.number(column, default)) < math.inf:
            raise RowError(f"{column} is {value:g}, and must be above 0")
        return value

    def whole(self, column: str, default: int | None = None) -> int:
        if not float(value := self.number(column, default)).is_integer():
            raise RowError(f"{column} is {value:g}, not a whole number")
        return int(value)

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))


class Source:
    """A net that is being read into a draft."""

    def __init__(self, net: Net, name: str) -> None:
        self.net, self.draft = net, Draft(name, 1.0, flow_limit="current")
        self.buses: dict[str, Bus] = {}
        self.faults: list[str] = []
        self.tables_read: dict[str, list[Row]] = {}
        self.header = Row("net", 0, dict(net), {"version", "format_version"})  # The loader takes these two.
        options = net.get("user_pf_options")
        self.options = Row(
            "user_pf_options", 0, self.header.take("user_pf_options") if isinstance(options, dict) else {}
        )

    def rows(self, table: str) -> list[Row]:
        if table not in self.tables_read:
            self.tables_read[table] = rows_of(self.net, table, self.draft.file)
        return self.tables_read[table]

    def each(self, table: str, read: Callable[["Source", Row], None]) -> None:
        """A fault in one row does not hide those of the next."""
        for row in self.rows(table):
            try:
                read(self, row)
            except RowError as error:
                self.faults.append(f"{self.draft.file}, net.{table}, index {row.index}: {error}")
            except ArithmeticError:
                self.faults.append(f"{self.draft.file}, net.{table}, index {row.index}: a value is out of range")

    def is_live(self, row: Row) -> bool:
        """Return whether the element is switched on, and at a bus that is in service."""
        if row.table == "bus":
            return self.buses[row.id].in_service
        ends = (row.cells.get(column) for column in _BUS_COLUMNS)
        buses = [self.buses.get(f"bus:{end:.0f}") for end in ends if isinstance(end, int | float)]
        is_on = row.cells.get("closed" if row.table == "switch" else "in_service", True)
        return bool(is_on) and (not buses or any(bus is None or bus.in_service for bus in buses))

    def note(self, row: Row, what: str, id_: str = "") -> None:
        if self.is_live(row):
            self.draft.account.note(what, id_ or row.id)

    def warn(self, row: Row, what: str, id_: str = "") -> None:
        if self.is_live(row):
            self.draft.account.warn(what, id_ or row.id)

    def stop_at_faults(self) -> None:
        if self.faults:
            raise InputError.of_all(self.faults)

    def bus(self, row: Row, column: str = "bus") -> Bus:
        if (bus := self.buses.get(f"bus:{row.whole(column)}")) is None:
            raise RowError(f"{column} is {row.whole(column)}, which is not in net.bus")
        return bus

    def inner_bus(self, element: str, name: str, like: Bus) -> Bus:
        """One that only the model has, and so has no voltage limits."""
        bus = Bus(id=f"bus:{element}", name=name, area=like.area, zone=like.zone, base_kv=like.base_kv)
        bus.v_min, bus.v_max, bus.position = 0.0, math.inf, like.position
        self.add_bus(bus)
        return bus

    def add_bus(self, bus: Bus) -> None:
        self.buses[bus.id] = bus
        self.draft.buses.append(bus)

    def step(self, table: str, row: Row, step: float) -> Row:
        """The entry of a characteristic table for an element at a step."""
        wanted = row.whole("id_characteristic_table")
        for entry in self.rows(table):
            if entry.cells.get("id_characteristic") == wanted and entry.cells.get("step") == step:
                entry.pass_over("id_characteristic", "step")
                return entry
        raise RowError(f"net.{table} has no step {step:g} of characteristic {wanted}")


def rows_of(net: Net, table: str, name: str) -> list[Row]:
    frame = net.get(table)
    if not hasattr(frame, "columns") or frame.empty:
        return []
    if frame.index.dtype.kind not in "iu" or not (frame.index.is_unique or table.endswith("_table")):
        raise InputError(f"{name}, net.{table}: its index must be whole numbers, each there once")
    columns, values, given = list(frame.columns), frame.to_numpy(object).tolist(), frame.notna().to_numpy().tolist()
    return [
        Row(table, index, {column: cell for column, cell, is_given in zip(columns, *row, strict=True) if is_given})
        for index, *row in zip(frame.index.tolist(), values, given, strict=True)
    ]


@contextmanager
def quietly() -> Iterator[None]:
    """pandapower's warnings speak of calls that the user did not make."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
