"""The rows of one table as records."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from functools import cache
from typing import NamedTuple

from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.numbers import readings
from scopf_daemon.formats.time_series.captions import captions_of, unit_of_captions
from scopf_daemon.formats.time_series.columns import IGNORE, Source, StudyNames, Value, read_columns, with_plain_prefix
from scopf_daemon.formats.time_series.headings import ACTUAL, MW, RELATIVE, Unit, read_unit, units_of_label
from scopf_daemon.formats.time_series.json_table import Absent, NotText
from scopf_daemon.formats.time_series.missing_values import PLACEHOLDERS, is_marker, is_no_value, may_be_marker
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.formats.time_series.record import Notice, Record
from scopf_daemon.formats.time_series.row_keys import RowKeys
from scopf_daemon.formats.time_series.times import HOUR, is_dated
from scopf_daemon.formats.time_series.timing import Timing
from scopf_daemon.grid.errors import InputError

LARGEST_MW = 1e7
_SPREADS = ("std_mw", "p10_mw", "p90_mw")
_OWN_UNITS = {"status": "", "voltage": "p.u.", "rating": "MVA", "emergency_rating": "MVA"}  # By a series' prefix.
_SETTINGS = ("pmax", "pmin", "setpoint", "schedule", *_OWN_UNITS)


class _Found(NamedTuple):
    at: int  # The row.
    record: Record
    doubtful: list[Value]  # Those of its cells that look like a marker for no value.


class SeriesTable:
    def __init__(self, source: Source, layout: Layout, study: StudyNames, notes: Notes) -> None:
        self._table = table = source.table.with_decimal_mark(layout.decimal_mark, "forecasts.decimal_mark")
        self._layout, self._study, self._notes, self._is_standard = layout, study, notes, source.is_standard
        try:
            self._columns = columns = read_columns(source, layout, study)
        except InputError as error:
            raise InputError(f"{table.name}, {table.header_place}: {error}") from None
        captions = captions_of(table, columns)
        self._timing = Timing(table, columns, layout, captions, notes, self._is_filled)
        self._usual_unit = unit_of_captions(captions, read_unit(layout.unit or ""))
        self._markers = {cell.lower() for cell in layout.no_value or ()}
        self._read_unit, self._keys = cache(read_unit), RowKeys(table, columns, notes)
        self._units_of_name = cache(lambda name: [] if study.is_spelled_so(name) else units_of_label(name))
        for at in columns.left_out:
            notes.name("Columns left out", table.header[at])
        if len(columns.wanted) < len(layout.where) and not columns.is_own and not source.is_standard:
            notes.name("Not all of these columns of forecasts.where are in the file", some_of(list(layout.where)))

    def __iter__(self) -> Iterator[Record]:
        found: list[_Found] = []
        for at, row in enumerate(self._table.rows):
            try:
                found += self._records(at)
            except InputError as error:
                raise InputError(f"{self._table.name}, {row.place}: {error}") from None
        self._drop_markers(found)
        for value in (value for values in self._columns.values.values() for value in values):
            if not self._columns.is_own and not any(row.cells[value.at] for row in self._table.rows):
                self._notes.name("Columns that are empty", self._table.header[value.at])
        if self._columns.parts:
            yield from filter(self._keep_whole_values, self._keys.added_up(one[:2] for one in found))
        else:
            yield from self._keys.distinct(one[:2] for one in found if self._keep_whole_values(one.record))

    def describe(self) -> Iterator[str]:
        header, columns, timing = self._table.header, self._columns, self._timing
        headings = " and ".join(
            repr(header[columns.roles[r]]) for r in ("valid_at", "time_of_day") if r in columns.roles
        )
        zone = f", local ones in {timing.zone.name}" if timing.zone else ""
        yield f"Form: {self._table.form}; times from {headings}{zone}" + ", as periods' ends" * timing.marks_ends
        for series, values in columns.values.items():
            for at, column, stated in values:
                meaning = column if not series else series if column == "mw" else f"{column} of {series}"
                unit = stated or self._usual_unit or MW
                if header[at].lower() != meaning.lower() or unit[1:] != MW[1:]:
                    origin = f", from {unit.text}" * (unit[1:] != MW[1:]) + " as energy per period" * unit.is_energy
                    yield f"{header[at]!r} is {meaning}{origin}"

    def _cell(self, at: int, role: str) -> str:
        return self._table.rows[at].cells[self._columns.roles[role]] if role in self._columns.roles else ""

    def _is_filled(self, at: int) -> bool:
        cells, columns = self._table.rows[at].cells, self._columns
        return columns.is_own or any(self._has_value(cells[one.at]) for some in columns.values.values() for one in some)

    def _has_value(self, cell: str) -> bool:
        return bool(cell) and (self._columns.is_own or not (is_no_value(cell) or cell.lower() in self._markers))

    def _records(self, at: int) -> Iterator[_Found]:
        (place, cells), columns, timing, header = self._table.rows[at], self._columns, self._timing, self._table.header
        for column, wanted in columns.wanted.items():
            if cells[column].casefold() not in wanted:
                self._notes.count(f"Rows left out by their {header[column]}", cells[column] or "empty")
                return
        for series, values in columns.values.items():
            is_idle = not columns.is_own and not any(cells[one.at] for one in values)
            if (is_idle and not self._names_a_part(at)) or not (series := series or self._series(at)):
                continue
            given = [one for one in values if self._has_value(cells[one.at])]
            if columns.parts:
                self._keys.expect(series, at)
                given = [one for one in given if not self._holds_a_place(at, one, series)]
            for one in values:
                if cells[one.at] and one not in given:
                    self._notes.count("Cells left out that hold no value", f"{cells[one.at]} in {header[one.at]}")
            if not given and not columns.is_own:
                continue
            numbers = {value.column: self._mw(at, value, series) for value in given}
            has_actuals = any(one.column == "actual_mw" and not isinstance(cells[one.at], Absent) for one in values)
            times = timing.start(at), timing.other(at, "issued_at"), timing.other(at, "until")
            more = self._period_end(at, times[0]), self._cell(at, "process_type"), self._notice(at)
            record = Record(self._table.name, place, series, *times, numbers, has_actuals, not columns.is_own, *more)
            if self._layout.period:
                record = record._replace(usual_period=self._layout.period)
            yield _Found(at, record, [one for one in given if may_be_marker(cells[one.at])])

    def _names_a_part(self, at: int) -> bool:
        cells, columns = self._table.rows[at].cells, self._columns
        is_named = all(any(cells[one] for one in some) for some in (columns.parts, columns.names or columns.parts))
        return is_named and is_dated(self._cell(at, "valid_at"))

    def _holds_a_place(self, at: int, value: Value, series: str) -> bool:
        """A part's 0 or -1 would no longer show in the total."""
        if self._columns.is_own or self._layout.no_value is not None or value.column in _SPREADS:
            return False
        numbers = readings(self._table.rows[at].cells[value.at]).values()
        return any(number in PLACEHOLDERS for number in numbers) and self._study.is_total_load(series)

    def _series(self, at: int) -> str:
        """Empty for one that a mapped export has beside those that are wanted."""
        cells, renamed = self._table.rows[at].cells, self._layout.series
        if not (name := "/".join(cells[column] for column in self._columns.names)):
            raise InputError("series is empty")
        if name not in renamed and not self._columns.is_own:
            name = next((theirs for theirs in renamed if theirs.casefold() == name.casefold()), name)
        if renamed.get(name) != IGNORE and (name in renamed or not renamed or self._columns.is_own):
            return renamed.get(name) or with_plain_prefix(name)
        self._notes.name("Series left out", name)
        return ""

    def _period_end(self, at: int, start: datetime) -> datetime | None:
        timing = self._timing
        try:
            length = timing.length(at) if timing.marks_ends else timing.stated_length(at)
            return start + length if length else None
        except (InputError, OverflowError):  # A value in MW can do without.
            return None

    def _notice(self, at: int) -> Notice | None:
        if not (id_ := self._cell(at, "notice_id")):
            return None
        revision = self._cell(at, "notice_revision") or "1"
        if not revision.isdecimal() or len(revision) > 9:
            raise InputError(f"notice_revision {revision[:20]!r} is not a whole number")
        return Notice(id_, int(revision))

    def _mw(self, at: int, value: Value, series: str) -> float:
        cell, heading = self._table.rows[at].cells[value.at], self._table.header[value.at]
        if isinstance(cell, NotText):
            raise InputError(f"{heading[:60]} must be a number or a string")
        number, prefix = self._table.number(cell, heading), series.partition(":")[0].lower()
        unit, own, is_own = self._stated_unit(at, value), _OWN_UNITS.get(prefix), self._columns.is_own
        is_usual = unit is None and prefix != "voltage" and not (is_own and prefix in _SETTINGS)
        unit = self._usual_unit if is_usual else unit
        if unit and unit.mw is None and unit.text != own and prefix != "status":
            can_be_scaled = unit.text in RELATIVE and not is_own and prefix != "voltage"
            if not can_be_scaled or self._layout.scale == 1:
                cure = "; set scale to the MW that one of them is" * can_be_scaled
                source = " by the lines around the table" * is_usual
                raise InputError(f"{heading!r} is in {unit.text}{source}, which is not {own or 'MW'}{cure}")
        if prefix in ("status", "voltage"):
            return number
        if unit and unit.mw:
            number *= unit.mw / ((unit.per or self._timing.length(at)) / HOUR if unit.is_energy else 1)
        if abs(number) > LARGEST_MW and not may_be_marker(cell):
            raise InputError(f"{heading} {cell[:60]} is too large to be in MW")
        return number if is_own else number * self._layout.scale

    def _stated_unit(self, at: int, value: Value) -> Unit | None:
        """By its heading, its unit column, or a name of its series that is not the study's."""
        units = [value.unit] if value.unit else []
        if cell := self._cell(at, "unit"):
            units.append(self._read_unit(cell) or Unit(cell[:20], None))
        if self._layout.series:
            names = (self._table.rows[at].cells[column] for column in self._columns.names)
            units += [unit for name in names for unit in self._units_of_name(name)]
        if other := next((unit for unit in units if unit[1:] != units[0][1:]), None):
            source = repr(self._table.header[value.at]) if value.unit else "the row also"
            raise InputError(f"its unit is {other.text}, but {source} says {units[0].text}")
        return units[-1] if units else None

    def _drop_markers(self, found: list[_Found]) -> None:
        """9999 MW is a real load in some grids, and -99 MW a real exchange, so the series' other values decide."""
        if self._layout.no_value is not None or self._is_standard or not any(one.doubtful for one in found):
            return
        others = defaultdict[str, list[float]](list)
        for _, record, doubtful in found:
            skipped = {value.column for value in doubtful}
            others[record.series.removeprefix(ACTUAL)] += (mw for c, mw in record.numbers.items() if c not in skipped)
        bounds = {series: (min(values), max(values)) for series, values in others.items() if values}
        for at, record, doubtful in (one for one in found if one.doubtful):
            usual = self._study.usual_mw(record.series)
            known = (*bounds.get(record.series.removeprefix(ACTUAL), ()), *(usual or ()))
            for value in (value for value in doubtful if is_marker(record.numbers[value.column], known)):
                cell, heading = self._table.rows[at].cells[value.at], self._table.header[value.at]
                if not self._columns.is_own:
                    self._notes.count("Cells left out that hold no value", f"{cell} in {heading}")
                    del record.numbers[value.column]
                elif usual and record.numbers[value.column] < 0:
                    raise InputError(
                        f"{record.origin}, {record.place}: {heading} {cell} for {record.series} looks like a marker "
                        "for no value; leave the row out or, if it is meant, set forecasts.no_value = []"
                    )

    def _keep_whole_values(self, record: Record) -> bool:
        """Drop a spread that lacks its value or its other side. Return whether anything is left."""
        if not record.is_export:
            return True
        numbers = record.numbers
        has_value = "mw" in numbers or "value" in numbers
        lone = ("p10_mw", "p90_mw") if ("p10_mw" in numbers) != ("p90_mw" in numbers) and self._has_both_sides() else ()
        for column in numbers.keys() & (lone if has_value else _SPREADS):
            self._notes.count("Spreads left out for want of their value or their other side", record.series)
            del numbers[column]
        return bool(numbers)

    def _has_both_sides(self) -> bool:
        columns = [value.column for values in self._columns.values.values() for value in values]
        return columns.count("p10_mw") == columns.count("p90_mw")
