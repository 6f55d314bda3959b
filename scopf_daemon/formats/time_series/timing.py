"""When each row of a table holds, in UTC."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cached_property
from itertools import pairwise
from zoneinfo import ZoneInfo

from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.tables import Table
from scopf_daemon.formats.time_series import times
from scopf_daemon.formats.time_series.columns import Columns
from scopf_daemon.grid.errors import InputError


class Timing:
    """Rows are given by position. A fault is raised only for a row that is asked about."""

    def __init__(self, table: Table, columns: Columns, layout: Layout) -> None:
        self._table, self._roles, self._layout = table, columns.roles, layout
        self.zone_name = columns.time_zone or layout.time_zone
        self._zone: tzinfo = ZoneInfo(self.zone_name) if self.zone_name else UTC
        dated = [at for role, at in columns.roles.items() if role in ("valid_at", "issued_at", "until", "period_end")]
        self._order = layout.date_order or times.order_shown(row.cells[at] for row in table.rows for at in dated)

    def start(self, row: int) -> datetime:
        instant = self._instant(row)
        return instant - self.length(row) if self._layout.time_marks == "end" else instant

    def other(self, row: int, role: str) -> datetime | None:
        """`issued_at` or `until`. In a doubled hour, an issue is the earlier and an end the later."""
        if not self._cell(row, role):
            return None
        with self._about(row, role):
            return self._in_utc(times.read_span(self._cell(row, role), self._order)[0], role == "until")

    def length(self, row: int) -> timedelta:
        if resolution := self._cell(row, "resolution"):
            return times.read_duration(resolution)
        start, end = self._span(row)
        if end is not None:
            return times.period_length(start, end, self._instant(row), self._zone, self._usual_length)
        if (length := self._layout.period or self._spacing.get(self._stream(row))) is None:
            raise InputError('the length of its period is not given, nor shown by even spacing; set period = "15m"')
        return length

    def _cell(self, row: int, role: str) -> str:
        cells = self._table.rows[row].cells
        cell = cells[self._roles[role]] if role in self._roles else ""
        if role == "valid_at" and "time_of_day" in self._roles:  # spreadsheets give a date a time of 0:00
            return f"{cell.removesuffix('T00:00:00')} {cells[self._roles['time_of_day']]}"
        return cell

    def _stream(self, row: int) -> tuple[str, str]:
        return self._cell(row, "series"), self._cell(row, "issued_at")

    def _span(self, row: int) -> tuple[datetime, datetime | None]:
        if not (cell := self._cell(row, "valid_at")):
            raise InputError("valid_at is empty")
        with self._about(row, "valid_at"):
            start, end = times.read_span(cell, self._order)
        if end is None and (cell := self._cell(row, "period_end")):
            with self._about(row, "period_end"):
                end = times.read_span(f"{start.isoformat()} - {cell}", self._order)[1]
        return start, end

    def _instant(self, row: int) -> datetime:
        if (start := self._span(row)[0]).tzinfo:
            return start.astimezone(UTC)
        with self._about(row, "valid_at"):
            if (fold := self._folds.get(row, 0) if self.zone_name else 0) is None:
                raise InputError(
                    f"comes twice in {self.zone_name}, and the rows around it do not show which is meant; add its "
                    'offset or, if the file ignores summer time, set a fixed time_zone such as "Etc/GMT-1"'
                )
            return self._in_utc(start, fold)

    def _in_utc(self, time: datetime, fold: int) -> datetime:
        if time.tzinfo is None and not self.zone_name:
            raise InputError('has no time zone; add Z or an offset, or set forecasts.time_zone, as to "Europe/Berlin"')
        if time.tzinfo is None and times.is_skipped(time, self._zone):
            raise InputError(f"does not exist in {self.zone_name}, whose clocks skip it; is time_zone right?")
        return times.in_utc(time, self._zone, fold)

    @contextmanager
    def _about(self, row: int, role: str) -> Iterator[None]:
        try:
            yield
        except (InputError, OverflowError) as error:
            heading = self._table.header[self._roles[role]] or role
            raise InputError(f"{heading} {self._cell(row, role)[:60]!r} {error}") from None

    @cached_property
    def _spans(self) -> dict[int, tuple[datetime, datetime | None]]:
        spans = {}
        for row in range(len(self._table.rows)):
            try:
                spans[row] = self._span(row)
            except InputError:
                continue
        return spans

    @cached_property
    def _streams(self) -> dict[tuple[str, str], list[int]]:
        streams = defaultdict(list)
        for row in self._spans:
            streams[self._stream(row)].append(row)
        return streams

    @cached_property
    def _folds(self) -> dict[int, int | None]:
        found: dict[int, int | None] = {}
        for rows in self._streams.values():
            local = [row for row in rows if not self._spans[row][0].tzinfo and 1 < self._spans[row][0].year < 9999]
            passes = times.folds([self._spans[row][0] for row in local], self._zone)
            found |= {local[at]: fold for at, fold in passes.items()}
        return found

    @cached_property
    def _usual_length(self) -> timedelta:
        spans = (span for span in self._spans.values() if span[1])
        lengths = Counter(end.replace(tzinfo=None) - start.replace(tzinfo=None) for start, end in spans if end)
        return lengths.most_common(1)[0][0]

    @cached_property
    def _spacing(self) -> dict[tuple[str, str], timedelta]:
        """Of the series in which most steps are the shortest. Longer ones are gaps."""
        found = {}
        for stream, rows in self._streams.items():
            starts = sorted({times.in_utc(self._spans[row][0], self._zone, self._folds.get(row) or 0) for row in rows})
            steps = [later - earlier for earlier, later in pairwise(starts)]
            if steps and steps.count(min(steps)) >= 0.9 * len(steps):
                found[stream] = min(steps)
        return found
