"""The grid as it was last reported: for each element and quantity, whether a row or the network holds.

The newest report wins. A planned outage or derating outlives snapshots. Where neither report is clearly the newer, the
one that takes more away holds, so that a late or replayed row cannot close a line.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.series import LIMITS, MEASURED, Target

CLOCK_SKEW = timedelta(minutes=1)  # Senders' times that are this close do not say which came first.
_ROUNDING = timedelta(seconds=1)
_MOMENT = timedelta(microseconds=1)


class Entry(NamedTuple):
    """A row that has been taken in."""

    forecast: Forecast
    batch: int
    rank: datetime  # The earliest issue that can take its place.
    had_a_rival: bool = False  # That one must not come back when this one has ended.


@dataclass(frozen=True)
class Arrival:
    """A snapshot's place among the rows."""

    time: datetime  # Of the state that it shows.
    batch: int  # The last that came before it.

    def precedes(self, entry: Entry) -> bool:
        """Return whether the row was issued after the snapshot."""
        issued_at = entry.forecast.issued_at
        return issued_at > self.time or (entry.batch > self.batch and issued_at >= self.time - _ROUNDING)


@dataclass(frozen=True)
class Precedence:
    """All that is remembered of snapshots in order to rank rows against them."""

    measured: Arrival | None = None  # The last snapshot that was not a model alone.
    # By `key_of`: the snapshot that showed a trip or a derating of which no row had told. It voids earlier schedules.
    tightened: dict[str, Arrival] = field(default_factory=dict)


class GridState:
    """Ranks rows against one network. A series' entries are always given in order of `valid_at`."""

    def __init__(self, network_value: Callable[[Target], float], precedence: Precedence) -> None:
        self.network_value, self.precedence = cache(network_value), precedence

    def row_at(self, target: Target, entries: Sequence[Entry], time: datetime) -> Forecast | None:
        """Return the row that holds at this time, or None where the network's own value does."""
        at = position_at(entries, time)
        return entries[at].forecast if at is not None and self.stands(target, entries, at) else None

    def value_at(self, target: Target, entries: Sequence[Entry], time: datetime) -> float:
        row = self.row_at(target, entries, time)
        return row.mw if row else self.network_value(target)

    def course(
        self, target: Target, entries: Sequence[Entry], start: datetime, end: datetime
    ) -> list[tuple[datetime, float]]:
        """Return a limit's value at the start, and each change of it before the end."""
        moments = {time for one in entries for time in (one.forecast.valid_at, one.forecast.until) if time}
        found: list[tuple[datetime, float]] = []
        for time in (start, *sorted(time for time in moments if start < time < end)):
            value = self.value_at(target, entries, time)
            if not found or found[-1][1] != value:
                found.append((time, value))
        return found

    def is_newer(self, entry: Entry) -> bool:
        """Return whether the row is later news than the last snapshot, and about a later time."""
        snapshot = self.precedence.measured
        return snapshot is None or (snapshot.precedes(entry) and entry.forecast.valid_at >= snapshot.time - CLOCK_SKEW)

    def stands(self, target: Target, entries: Sequence[Entry], at: int) -> bool:
        """Return false if a snapshot has superseded the row at this position."""
        entry, snapshot = entries[at], self.precedence.measured
        if target.kind not in LIMITS:
            return target.kind not in MEASURED or self.is_newer(entry)
        is_looser = is_tighter(target, self.network_value(target), entry.forecast.mw)
        if is_looser and (trip := self.precedence.tightened.get(key_of(target))) and not trip.precedes(entry):
            return False
        if snapshot is None or self.is_newer(entry):
            return True
        if is_looser:
            return self._is_planned_return(entries, at, snapshot)
        return entry.forecast.valid_at > snapshot.time or snapshot.precedes(entry) or _has_an_end(target, entries, at)

    def after(
        self,
        arrival: Arrival,
        is_measured: bool,
        network_value: Callable[[Target], float],
        limits: Mapping[Target, Sequence[Entry]],
    ) -> Precedence:
        """Return the precedence once another network has come. `limits` are the rows about elements that both have."""
        tightened = {}
        for target, entries in limits.items():
            old, new, key = self.network_value(target), network_value(target), key_of(target)
            # A model alone reports only what it changes: its units may all be off, for rows to start.
            is_news = is_measured or is_tighter(target, new, old)
            if is_news and is_tighter(target, new, self.value_at(target, entries, arrival.time)):
                tightened[key] = arrival
            elif key in self.precedence.tightened and not is_tighter(target, old, new):
                tightened[key] = self.precedence.tightened[key]
        return Precedence(arrival if is_measured else self.precedence.measured, tightened)

    def _is_planned_return(self, entries: Sequence[Entry], at: int, snapshot: Arrival) -> bool:
        """A schedule that only goes on saying "in service" plans nothing, and does not undo what a snapshot shows."""
        while entries[at].forecast.valid_at > snapshot.time:
            before = position_at(entries, entries[at].forecast.valid_at - _MOMENT)
            if before is None or entries[before].forecast.mw != entries[at].forecast.mw:
                return True
            if self.is_newer(entries[at := before]):
                return True
        return False


def key_of(target: Target) -> str:
    """Return the series as a key of stored JSON."""
    return f"{target.kind} {target.key}"


def is_tighter(target: Target, value: float, other: float) -> bool:
    """Return whether the first value of a limit leaves less room than the other."""
    return value > other + 1e-9 if target.kind == "pmin" else value < other - 1e-9


def tightest(target: Target, values: Iterable[float]) -> float:
    return max(values) if target.kind == "pmin" else min(values)


def position_at(entries: Sequence[Entry], time: datetime) -> int | None:
    """Return which row holds at this time, snapshots aside."""
    for at in reversed(range(bisect_right(entries, time, key=lambda entry: entry.forecast.valid_at))):
        if (until := entries[at].forecast.until) is None or time < until:
            return at
    return None


def _has_an_end(target: Target, entries: Sequence[Entry], at: int) -> bool:
    """By `until`, or by the row that follows it. One schedule may say the same for many steps first."""
    row, batch = entries[at].forecast, entries[at].batch
    later = (one.forecast for one in entries[at + 1 :] if (one.forecast.mw, one.batch) != (row.mw, batch))
    following = next(later, None)
    return row.until is not None or (following is not None and is_tighter(target, row.mw, following.mw))
