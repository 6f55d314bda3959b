"""The issues of one series' forecast: which of them holds when, whatever their resolutions and order of arrival."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from itertools import count
from typing import NamedTuple

from scopf_daemon.service.planning.grid_state import Entry


class _Row(NamedTuple):
    arrival: int
    entry: Entry
    issued_at: datetime  # As the row states it.
    end: datetime  # Of the time over which it replaces older issues. Its start, if that is not known.

    @property
    def start(self) -> datetime:
        return self.entry.forecast.valid_at

    @property
    def process_rank(self) -> int:
        return self.entry.forecast.process_rank


class ForecastIssues:
    """A row that is outranked stays for as long as it could still hold, or keep a third one from holding."""

    def __init__(self) -> None:
        self._rows: dict[datetime, list[_Row]] = {}  # By start, and then in order of arrival.
        self._arrivals = count()
        self._holding: dict[datetime, tuple[Entry, _Row]] | None = None

    def add(self, entry: Entry, issued_at: datetime) -> None:
        row, rivals = entry.forecast, self._rows.get(entry.forecast.valid_at, [])
        end = min(filter(None, (row.period_end, row.until)), default=row.valid_at)
        new = _Row(next(self._arrivals), entry._replace(had_a_rival=True) if rivals else entry, issued_at, end)
        rows = [one for one in rivals if not _makes_needless(new, one)]
        is_needless = any(_makes_needless(one, new) for one in rows)
        rows = [one._replace(entry=one.entry._replace(had_a_rival=True)) for one in rows] + [new] * (not is_needless)
        self._rows[row.valid_at], self._holding = rows, None

    def entries(self) -> list[Entry]:
        """Return the rows that hold, in order of time. One that outlasts a newer one starts again at that one's end."""
        return [entry for entry, _ in self._resolved().values()]

    def starting_at(self, time: datetime) -> Entry | None:
        return found[0] if (found := self._resolved().get(time)) else None

    def batches(self) -> set[int]:
        return {row.entry.batch for rows in self._rows.values() for row in rows}

    def take_out(self, series: str) -> list[Entry]:
        taken = sorted(row for rows in self._rows.values() for row in rows if row.entry.forecast.series == series)
        self._drop({row.arrival for row in taken})
        return [row.entry for row in taken]

    def forget(self, cutoff: datetime, expired: Collection[datetime]) -> None:
        """Drop the rows that have ended by `cutoff`, except those that hold from a time that has not `expired`."""
        needed = {row.arrival for time, (_, row) in self._resolved().items() if time not in expired}
        self._drop({row.arrival for rows in self._rows.values() for row in rows if row.end <= cutoff} - needed)

    def _drop(self, arrivals: Collection[int]) -> None:
        if arrivals:
            kept = ((start, [row for row in rows if row.arrival not in arrivals]) for start, rows in self._rows.items())
            self._rows, self._holding = {start: rows for start, rows in kept if rows}, None

    def _resolved(self) -> dict[datetime, tuple[Entry, _Row]]:
        if self._holding is None:
            self._holding = {time: (_starting(row.entry, time), row) for time, row in self._changes()}
        return self._holding

    def _changes(self) -> Iterator[tuple[datetime, _Row]]:
        running: list[_Row] = []
        holder = hidden = None  # The second is the last row with no period that the holder kept from starting.
        for time in sorted({*self._rows, *(row.end for rows in self._rows.values() for row in rows)}):
            starting = self._rows.get(time, [])
            running = [row for row in running if row.end > time] + starting
            if not running:
                if hidden and holder and holder.end == time == holder.entry.forecast.until:
                    yield time, hidden
                    holder, hidden = hidden, None
                continue
            best = running[0] if len(running) == 1 else _best(running)
            # A row with no period holds until the next one starts.
            if best is not holder and (best.start == time or (holder and holder.end > holder.start)):
                yield time, best
                holder, hidden = best, None
            elif points := [row for row in starting if row.end == time]:
                hidden = _best(points)


def _best(rows: Iterable[_Row]) -> _Row:
    """Among ENTSO-E's forecasts the latest process counts. Between that and any other, the newest issue does."""
    rows = sorted(rows, key=lambda row: row.arrival)
    highest = max(row.process_rank for row in rows)
    best, *later = (row for row in rows if row.process_rank in (0, highest))
    for row in later:
        if best.entry.rank <= row.issued_at:
            best = row
    return best


def _makes_needless(row: _Row, other: _Row) -> bool:
    return row.end >= other.end and bool(row.process_rank) == bool(other.process_rank) and _best((row, other)) is row


def _starting(entry: Entry, time: datetime) -> Entry:
    row = entry.forecast
    return entry if row.valid_at == time else entry._replace(forecast=replace(row, valid_at=time))
