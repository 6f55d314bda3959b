"""When each row of a table holds, in UTC."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise
from zoneinfo import ZoneInfo

from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.tables import Table
from scopf_daemon.formats.time_series import clock_changes, day_times, times
from scopf_daemon.formats.time_series.captions import zone_of_captions
from scopf_daemon.formats.time_series.clock_changes import Placed, in_utc, is_doubled
from scopf_daemon.formats.time_series.columns import Columns
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.formats.time_series.times import DAY, HOUR, Stamp
from scopf_daemon.formats.time_series.zones import Zone, zone_of_cell, zone_of_heading
from scopf_daemon.grid.errors import InputError

Span = tuple[Stamp, Stamp | None]

_DATED = ("valid_at", "period_end", "issued_at", "until")
_MIDNIGHT = re.compile(r"(?:[T ]0?0:00(?::00(?:\.0+)?)?| 12:00(?::00)? AM) ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?$")
_YES = ("y", "yes", "true", "1", "t", "x", "*")


class Timing:
    """Rows are given by position. A fault is raised only for a row that is asked about."""

    def __init__(
        self,
        table: Table,
        columns: Columns,
        layout: Layout,
        captions: Sequence[str],
        notes: Notes,
        is_filled: Callable[[int], bool],
    ) -> None:
        self._table, self._columns, self._layout, self._notes = table, columns, layout, notes
        self._roles, self._is_filled = columns.roles, is_filled
        self._zones, self._others = self._stated_zones(captions), dict[tuple[str, str], datetime]()
        self.zone = zone if isinstance(zone := self._zones["valid_at"], Zone) else None
        self._heading = self._heading_of("time_of_day") or self._heading_of("valid_at")
        headings = map(self._heading_of, ("valid_at", "time_of_day"))
        self._is_zone_headed = any(zone_of_heading(heading, layout.time_zone) for heading in headings)
        of_day = self._distinct("time_of_day")
        self._numbering = day_times.numbering(self._heading, of_day, layout)
        dated = {role: self._distinct(role) for role in _DATED}
        self._order = layout.date_order or times.order_shown(cell for cells in dated.values() for cell in cells)
        if of_day:
            dated["valid_at"] = {self._label(row) for row in range(len(table.rows))}
        clock = self.zone.clock if self.zone else None
        self._dashes = {
            role: times.dash_shown(cells, clock, role == "valid_at" and bool(of_day)) for role, cells in dated.items()
        }
        self._marks = self._time_marks(of_day)

    @property
    def marks_ends(self) -> bool:
        return self._marks == "end" and self._numbering != "periods"

    def start(self, row: int) -> datetime:
        if isinstance(start := self._starts[row], InputError):
            raise start
        return start

    def other(self, row: int, role: str) -> datetime | None:
        """`issued_at` or `until`. In a doubled hour, an issue is the earlier and an end the later."""
        if not (cell := self._cell(row, role)):
            return None
        if (role, cell) not in self._others:
            self._others[role, cell] = self._read_other(row, role, cell)
        return self._others[role, cell]

    def _read_other(self, row: int, role: str, cell: str) -> datetime:
        with self._about(row, role):
            stamp = times.read_span(cell, self._order, self._dashes[role])[0]
            fold = int(role == "until") if stamp.fold is None else stamp.fold
            if isinstance(time := clock_changes.place(stamp.wall, self._zone_of(stamp, role), fold), InputError):
                raise time
            return time

    def stated_length(self, row: int) -> timedelta | None:
        """The length of the row's period, where the file gives it."""
        if resolution := self._cell(row, "resolution"):
            return times.read_duration(resolution)
        start, end = self._span(row)
        if end is not None:
            zone = self._zone_of(end._replace(zone=end.zone or start.zone), "period_end").clock
            return clock_changes.period_length(start.wall, end.wall, self.start(row), zone, self._usual_length)
        if self._numbering == "periods":
            return self._period_length
        return HOUR if self._numbering == "hours" else None

    def length(self, row: int) -> timedelta:
        if (length := self.stated_length(row) or self._layout.period or self._spacings[self._stream(row)]) is None:
            raise InputError('the length of its period is not given, nor shown by even spacing; set period = "15m"')
        return length

    def _stated_zones(self, captions: Sequence[str]) -> dict[str, Zone | InputError | None]:
        """By role. A heading outranks the captions and the setting, and that of the times serves the other columns."""
        setting, table = self._layout.time_zone, self._table
        stated: dict[str, Zone | InputError | None] = {}
        for role in (*_DATED, "time_of_day"):
            heading = self._heading_of(role)
            try:
                stated[role] = zone_of_heading(heading, setting)
            except InputError as error:
                raise InputError(f"{table.name}, {table.header_place}: {heading[:60]!r}: {error}") from None
        try:
            stated["captions"] = zone_of_captions(captions, setting)
        except InputError as error:  # It matters only to a time that states no zone.
            stated["captions"] = InputError(f"has no zone of its own, and the text around the table {error}")
        local = Zone(setting, ZoneInfo(setting)) if setting else None
        stated |= {role: local for role in _DATED if not stated[role] and "local" in self._heading_of(role).lower()}
        own = stated["time_of_day"] or stated["valid_at"] or stated["captions"] or local
        return {role: own if role == "valid_at" else stated[role] or own for role in _DATED}

    def _time_marks(self, of_day: set[str]) -> day_times.Marks | None:
        """None for the numbers of hours that could be their starts or their ends."""
        setting = self._layout.time_marks if "time_marks" in self._layout.model_fields_set else None
        stated = day_times.marks_stated(self._heading)
        is_hours = self._numbering == "hours"
        if not is_hours and (setting or stated or (self._columns.is_own and not of_day)):
            return "start" if setting == "start" else stated or self._layout.time_marks
        clocks = {stamp.clock for stamps in self._streams.values() for stamp in stamps.values()}
        shown = day_times.marks_shown(self._heading, self._numbering, of_day, clocks)
        if is_hours:
            return stated or (setting if setting == "end" else shown or setting)
        return shown or "start"

    def _heading_of(self, role: str) -> str:
        return self._table.header[self._roles[role]] if role in self._roles else ""

    def _distinct(self, role: str) -> set[str]:
        return {row.cells[self._roles[role]] for row in self._table.rows} - {""} if role in self._roles else set()

    def _cell(self, row: int, role: str) -> str:
        return self._table.rows[row].cells[self._roles[role]] if role in self._roles else ""

    def _label(self, row: int) -> str:
        cell = self._cell(row, "valid_at")
        if "time_of_day" not in self._roles or self._numbering == "periods":
            return cell
        return f"{_MIDNIGHT.sub('', cell)} {day_times.as_clock(self._cell(row, 'time_of_day'), self._numbering)}"

    def _stream(self, row: int) -> tuple[str, ...]:
        cells = self._table.rows[row].cells
        return self._cell(row, "issued_at"), *(cells[at] for at in self._columns.keys)

    def _span(self, row: int) -> Span:
        if isinstance(span := self._spans[row], InputError):
            raise span
        return span

    def _read_span(self, row: int) -> Span:
        for role in ("valid_at", "time_of_day"):
            if role in self._roles and not self._cell(row, role):
                raise InputError(f"{role} is empty")
        with self._about(row, "valid_at"):
            start, end = times.read_span(self._label(row), self._order, self._dashes["valid_at"])
        if not start.zone and (zone := self._cell(row, "time_zone")):
            start = start._replace(zone=zone)
        if not start.zone and "time_of_day" in self._roles and self._numbering != "periods":
            start = start._replace(zone=self._zone_of_date(row, start.day))
        if end is None and (cell := self._cell(row, "period_end")):
            with self._about(row, "period_end"):
                end = times.read_end(start, day_times.as_clock(cell, self._numbering), self._order)
        return start, end

    def _zone_of_date(self, row: int, day: datetime) -> str:
        """Databases give a plain date a Z, so it holds for the time beside it only if nothing says otherwise."""
        found = _MIDNIGHT.search(self._cell(row, "valid_at"))
        if not found or not found["zone"]:
            return ""
        with self._about(row, "valid_at"):
            east = zone_of_cell(found["zone"], None).clock.utcoffset(day)
            if self._zones["valid_at"] is None:
                return "" if east else found["zone"]
            if self.zone and self.zone.clock.utcoffset(day) != east and not self._is_zone_headed:
                raise InputError(f"may be in the date's zone or in {self.zone.name}; name one in {self._heading!r}")
        return ""

    def _zone_of(self, stamp: Stamp, role: str) -> Zone:
        if stamp.zone:
            return zone_of_cell(stamp.zone, self._layout.time_zone)
        if (zone := self._zones[role]) is None:
            raise InputError('has no time zone; add Z or an offset, or set forecasts.time_zone, as to "Europe/Berlin"')
        if isinstance(zone, InputError):
            raise InputError(str(zone))
        return zone

    @contextmanager
    def _about(self, row: int, role: str) -> Iterator[None]:
        try:
            yield
        except (InputError, OverflowError) as error:
            raise self._fault(row, role, error) from None

    def _fault(self, row: int, role: str, error: Exception) -> InputError:
        cell = f"{self._cell(row, role)} {self._cell(row, 'time_of_day') * (role == 'valid_at')}".strip()
        return InputError(f"{self._heading_of(role) or role} {cell[:60]!r} {error}")

    @cached_property
    def _spans(self) -> list[Span | InputError]:
        known: dict[tuple[str, ...], Span | InputError] = {}
        at = [
            self._roles[role] for role in ("valid_at", "time_of_day", "time_zone", "period_end") if role in self._roles
        ]
        spans = []
        for row, (_, cells) in enumerate(self._table.rows):
            if (key := tuple(cells[one] for one in at)) not in known:
                try:
                    known[key] = self._read_span(row)
                except InputError as error:
                    known[key] = error
            spans.append(known[key])
        return spans

    @cached_property
    def _streams(self) -> dict[tuple[str, ...], dict[int, Stamp]]:
        """The times of each issue of each series, by row."""
        streams = defaultdict[tuple[str, ...], dict[int, Stamp]](dict)
        for row, span in enumerate(self._spans):
            if not isinstance(span, InputError):
                streams[self._stream(row)][row] = span[0]
        for stamps in streams.values():
            for row in self._closing_midnights(stamps):
                if self._is_as_written(stamps[row]):
                    continue
                stamps[row] = stamps[row]._replace(clock=DAY)
                self._notes.count("Midnights that close the day whose date they bear", self._heading)
        return streams

    def _closing_midnights(self, stamps: dict[int, Stamp]) -> list[int]:
        rows = list(stamps)
        return [rows[at] for at in clock_changes.closing_midnights(list(stamps.values()))]

    def _is_as_written(self, stamp: Stamp) -> bool:
        """Our own rows may come in any order, and a time with a zone is an instant."""
        return self._columns.is_own or self._heading.lower() == "valid_at" or bool(stamp.zone)

    @cached_property
    def _starts(self) -> dict[int, Placed]:
        starts: dict[int, Placed] = {row: span for row, span in enumerate(self._spans) if isinstance(span, InputError)}
        for stamps in self._streams.values():
            # Rows are placed together if they are on the same clock, and mark the same edge of equally long periods.
            groups = defaultdict[tuple[Zone, timedelta | None], list[int]](list)
            for row, stamp in stamps.items():
                try:
                    if self._numbering == "periods":
                        starts[row] = self._start_of_period(row, stamp)
                    else:
                        groups[self._zone_of(stamp, "valid_at"), self._length_before(row)].append(row)
                except InputError as error:
                    starts[row] = self._fault(row, "valid_at", error)
            for (zone, length), rows in groups.items():
                for row, start in self._place({row: stamps[row] for row in rows}, zone, length).items():
                    starts[row] = self._fault(row, "valid_at", start) if isinstance(start, InputError) else start
            if self.marks_ends and "time_of_day" in self._roles:
                doubt = InputError("may end that day or the one before; write 24:00, or put the rows in order")
                starts |= {row: self._fault(row, "valid_at", doubt) for row in self._closing_midnights(stamps)}
        return starts

    def _length_before(self, row: int) -> timedelta | None:
        """How long before the row's time its period starts."""
        if self._span(row)[1] is not None:
            return None
        if self._marks is None:
            raise InputError('could be the hour that starts or that ends then; set time_marks to "start" or "end"')
        return self.length(row) if self._marks == "end" else None

    def _place(self, stamps: dict[int, Stamp], zone: Zone, length: timedelta | None) -> dict[int, Placed]:
        if "dst_flag" in self._roles:
            stamps = self._flagged(stamps, zone)
        if length is None:
            return dict(zip(stamps, clock_changes.place_starts(list(stamps.values()), zone), strict=True))
        # The empty row of a skipped hour says nothing of how the others are labelled.
        kept = {
            row: stamp
            for row, stamp in stamps.items()
            if self._is_filled(row)
            or not any(clock_changes.is_skipped(stamp.wall - n * length, zone.clock) for n in (0, 1))
        }
        ends, is_beside_date = list(kept.values()), "time_of_day" in self._roles
        counted = list(clock_changes.counted_days(ends, zone.clock, is_beside_date)) if length == HOUR else []
        for day in counted:
            self._notes.name("Hours are counted from midnight, not read off the clock, on", str(day.date()))
        return dict(zip(kept, clock_changes.place_ends(ends, zone, length, counted), strict=True))

    def _flagged(self, stamps: dict[int, Stamp], zone: Zone) -> dict[int, Stamp]:
        """Whether a flag marks summer time or the repeated hour, the first pass has that of the hours before it."""
        flags = {row: self._cell(row, "dst_flag").lower() in _YES for row in stamps}
        offset = zone.clock.utcoffset
        summer = {
            flags[row]
            for row, stamp in stamps.items()
            if not is_doubled(stamp.wall, zone.clock) and offset(stamp.wall) != offset(stamp.wall + DAY)
        }
        marks_repeat = re.search(r"dst.?flag|repeat|dupl", self._heading_of("dst_flag"), re.IGNORECASE)
        first = summer.pop() if len(summer) == 1 else not marks_repeat
        return {
            row: stamp._replace(fold=int(flags[row] != first)) if stamp.fold is None else stamp
            for row, stamp in stamps.items()
        }

    def _start_of_period(self, row: int, stamp: Stamp) -> datetime:
        """Periods are counted through the day from local midnight, so a clock change makes more or fewer of them."""
        clock, length = self._zone_of(stamp._replace(zone=""), "valid_at").clock, self.length(row)
        count = clock_changes.day_length(stamp.day, clock) // length
        if stamp.clock:
            raise InputError("has a time of day as well as the number of a period")
        if not 1 <= (number := day_times.number_of(self._cell(row, "time_of_day")) or 0) <= count:
            raise InputError(f"is not one of that day's periods, 1 to {count}; are period and time_zone right?")
        return in_utc(stamp.day, clock) + (number - 1) * length

    @cached_property
    def _period_length(self) -> timedelta:
        if self._layout.period:
            return self._layout.period
        days = ((stamp.day, row) for stamps in self._streams.values() for row, stamp in stamps.items())
        numbered = [(day, day_times.number_of(self._cell(row, "time_of_day")) or 0) for day, row in days]
        zone = self._zone_of(Stamp(numbered[0][0], timedelta(0)), "valid_at")
        length = day_times.length_of_periods(self._heading, numbered, zone.clock)
        self._notes.name(f"Periods of {length / HOUR * 60:g} minutes are numbered from midnight in", self._heading)
        return length

    @cached_property
    def _usual_length(self) -> timedelta:
        spans = (span for span in self._spans if not isinstance(span, InputError))
        lengths = Counter(end.wall - start.wall for start, end in spans if end and end.wall > start.wall)
        return lengths.most_common(1)[0][0] if lengths else HOUR

    @cached_property
    def _spacings(self) -> dict[tuple[str, ...], timedelta | None]:
        return {stream: self._even_spacing(list(stamps.values())) for stream, stamps in self._streams.items()}

    def _even_spacing(self, stamps: Sequence[Stamp]) -> timedelta | None:
        """The shortest step, if most are as short. A longer one is a gap, but two in a row are longer periods."""
        if self.marks_ends and day_times.is_of_hours(self._heading) and not any(one.clock % HOUR for one in stamps):
            return HOUR
        offsets: set[tuple[datetime, timedelta | None]] = set()
        for stamp in stamps:
            with suppress(InputError):
                clock = self._zone_of(stamp, "valid_at").clock
                offsets.add((in_utc(stamp.wall, clock), clock.utcoffset(stamp.wall)))
        # A step across a clock change is as long as its labels make it, so it counts only for want of others.
        pairs = [(b[0] - a[0], a[1] == b[1]) for a, b in pairwise(sorted(offsets)) if b[0] > a[0]]
        steps = [step for step, is_steady in pairs if is_steady] or [step for step, _ in pairs]
        if not steps or steps.count(min(steps)) < 0.9 * len(steps):
            return None
        shortest = min(steps)
        return None if any(a == b != shortest for a, b in pairwise(steps)) else shortest
