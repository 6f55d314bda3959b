"""A file of series in any form, as records in MW and UTC."""

from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from fnmatch import fnmatch
from pathlib import PurePath
from typing import NamedTuple

from scopf_daemon.formats.archives import first_character
from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_settings import ForecastSettings, Layout
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.tables import MOST_CELLS, NoHeader, Table, read_table
from scopf_daemon.formats.time_series.columns import Value, fits, is_header, read_columns, with_plain_prefix
from scopf_daemon.formats.time_series.entsoe import entsoe_table
from scopf_daemon.formats.time_series.json_table import Absent, json_table
from scopf_daemon.formats.time_series.timing import Timing
from scopf_daemon.grid.errors import InputError

LARGEST_MW = 1e7
_NO_VALUE = {"", "-", "n/e", "n/a", "na", "#n/a"}  # in exports
_MW_PER = {"k": 1e-3, "m": 1.0, "g": 1e3}
_HOUR = timedelta(hours=1)


class Record(NamedTuple):
    place: str
    series: str
    valid_at: datetime
    issued_at: datetime | None
    until: datetime | None
    numbers: dict[str, float]  # by our own column
    may_be_actual_only: bool


class SeriesFile:
    def __init__(
        self, file: File, settings: ForecastSettings, knows: Callable[[str], bool], most_cells: int = MOST_CELLS
    ) -> None:
        name = PurePath(file.name).name.lower()
        exports = [one for one in settings.export if one.files is None or fnmatch(name, one.files.lower())]
        layouts = [*map(settings.layout_of, exports), settings]
        table = _table(file, layouts, most_cells)
        if not table.rows:
            raise InputError(f"{file.name}: holds no forecasts")
        chosen = next((one for one in exports if (one.files and not one.columns) or fits(one, table.header)), None)
        self._layout = layout = settings.layout_of(chosen) if chosen else settings
        self._table, self._knows = table.with_decimal_mark(layout.decimal_mark, "forecasts.decimal_mark"), knows
        try:
            self._columns = read_columns(table.header, layout, knows)
        except InputError as error:
            raise InputError(f"{file.name}, {table.header_place}: {error}") from None
        self._timing, self._left_out = Timing(table, self._columns, layout), dict[str, None]()

    def __iter__(self) -> Iterator[Record]:
        for at, row in enumerate(self._table.rows):
            try:
                yield from self._records(at)
            except InputError as error:
                raise InputError(f"{self._table.name}, {row.place}: {error}") from None

    def describe(self) -> Iterator[str]:
        """After the records were read."""
        header, columns = self._table.header, self._columns
        zone = f", local ones in {self._timing.zone_name}" * bool(self._timing.zone_name)
        yield f"Form: {self._table.form}; times from {header[columns.roles['valid_at']]!r}{zone}"
        for series, values in columns.values.items():
            for at, column, unit in values:
                meaning = column if not series else series if column == "mw" else f"{column} of {series}"
                if header[at].lower() != meaning.lower():
                    yield f"{header[at]!r} is {meaning}" + ", from energy per period" * unit.endswith("h")
        for what, names in (("Columns", columns.left_out), ("Series", list(self._left_out))):
            if names:
                yield f"{what} left out: {some_of(names, 20)}"

    def _records(self, at: int) -> Iterator[Record]:
        (place, cells), columns, timing = self._table.rows[at], self._columns, self._timing
        for series, values in columns.values.items():
            given = [one for one in values if self._has_value(cells[one.at])]
            if not given and not columns.is_own:
                continue
            if not series and not (series := self._series(cells[columns.roles["series"]])):
                continue
            numbers = {value.column: self._mw(at, value) for value in given}
            has_actuals = any(one.column == "actual_mw" and not isinstance(cells[one.at], Absent) for one in values)
            issued_at, until = timing.other(at, "issued_at"), timing.other(at, "until")
            yield Record(place, series, timing.start(at), issued_at, until, numbers, has_actuals)

    def _has_value(self, cell: str) -> bool:
        return bool(cell) if self._columns.is_own else cell.lower() not in _NO_VALUE

    def _series(self, name: str) -> str:
        """Empty for one that a mapped export has beside those that are wanted."""
        if not name:
            raise InputError("series is empty")
        renamed = self._layout.series
        if name in renamed or not renamed or self._columns.is_own or self._knows(name):
            return renamed.get(name) or with_plain_prefix(name)
        self._left_out[name] = None
        return ""

    def _mw(self, at: int, value: Value) -> float:
        cell, heading = self._table.rows[at].cells[value.at], self._table.header[value.at]
        mw = self._table.number(cell, heading) * _MW_PER[value.unit[0]]
        if value.unit.endswith("h"):
            mw /= self._timing.length(at) / _HOUR
        if abs(mw) > LARGEST_MW:
            raise InputError(f"{heading} {cell[:60]} is too large to be in MW")
        return mw if self._columns.is_own else mw * self._layout.scale


def _table(file: File, layouts: list[Layout], most_cells: int) -> Table:
    start = first_character(file.content)
    if start == b"<":
        return entsoe_table(file, most_cells)
    if start in (b"[", b"{"):
        return json_table(file, most_cells)
    try:
        return read_table(file, lambda cells: is_header(cells, layouts), most_cells=most_cells)
    except NoHeader as error:
        if not error.columns:
            raise InputError(f"{file.name}: holds no forecasts") from None
        raise InputError(f"{error}; valid_at is missing, or a mapping to it in forecasts.columns") from None
