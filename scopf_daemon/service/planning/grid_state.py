"""The grid as it was last reported: for each element and quantity, whether a row or the network holds.

The newest report wins. A planned outage or derating outlives snapshots. Where neither report is clearly the newer, the
one that takes more away holds, so that a late or replayed row cannot close a line.
"""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cache
from math import isclose
from typing import NamedTuple, cast

import numpy as np

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.series import LIMITS, MEASURED, Kind, Target
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.arrays import positions

CLOCK_SKEW = timedelta(minutes=1)  # Senders' times that are this close do not say which came first.
_ROUNDING = timedelta(seconds=1)
_MOMENT = timedelta(microseconds=1)
_COLUMNS: dict[Kind, tuple[str, str]] = {
    "branch_status": ("branches", "in_service"),
    "rating": ("branches", "rating"),
    "emergency_rating": ("branches", "emergency_rating"),
    "status": ("generators", "in_service"),
    "pmax": ("generators", "p_max"),
    "pmin": ("generators", "p_min"),
}


class Entry(NamedTuple):
    """A row that has been taken in."""

    forecast: Forecast
    batch: int
    rank: datetime  # The earliest issue that can take its place.
    had_a_rival: bool = False  # That one must not come back when this one has ended.
    interrupted: int = 0  # The batch of the row that this trip or derating has cut short.


@dataclass(frozen=True)
class Arrival:
    """A snapshot's place among the rows."""

    time: datetime  # Of the state that it shows.
    batch: int  # The last that came before it.

    def precedes(self, entry: Entry, leeway: timedelta = _ROUNDING) -> bool:
        """Return whether the row was issued after the snapshot, or came after it and is at most this much older."""
        issued_at = entry.forecast.issued_at
        return issued_at > self.time or (entry.batch > self.batch and issued_at >= self.time - leeway)


@dataclass(frozen=True)
class Precedence:
    """All that is remembered of snapshots in order to rank rows against them."""

    measured: Arrival | None = None  # The last snapshot that was not a model alone.
    # By `key_of`: the snapshot that showed a trip or a derating of which no row had told. It voids earlier schedules.
    tightened: dict[str, Arrival] = field(default_factory=dict)
    upheld: frozenset[str] = frozenset()  # The series whose rows the last snapshot confirmed, or was silent about.


@dataclass(frozen=True)
class Report:
    """What a network says, beside the one before it."""

    is_measured: bool
    value: Callable[[Target], float]
    has: Callable[[Target], bool]  # True of the elements that both have.
    tightened: Collection[Target]  # The statuses and limits that leave less room than before.
    silent: Collection[str]  # The elements whose limits it does not give.


class GridState:
    """Ranks rows against one network. A series' entries are always given in order of `valid_at`."""

    def __init__(self, network_value: Callable[[Target], float], precedence: Precedence) -> None:
        self.network_value, self.precedence = cache(network_value), precedence

    def row_at(self, target: Target, entries: Sequence[Entry], time: datetime) -> Forecast | None:
        """Return the row that holds at this time, or None where the network's own value does."""
        if (at := position_at(entries, time)) is None:
            return None
        if self.stands(target, entries, at):
            return entries[at].forecast
        # A row that only confirmed a planned outage does not take it along when it is superseded.
        while target.kind in LIMITS and (earlier := position_at(entries[:at], time)) is not None:
            row = entries[earlier].forecast
            if is_tighter(target, row.mw, entries[at].forecast.mw):
                break
            if row.until and self.stands(target, entries, earlier):
                return row
            at = earlier
        return None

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
        is_before = entry.forecast.valid_at <= snapshot.time and entry.batch <= snapshot.batch
        if is_before and key_of(target) in self.precedence.upheld:
            return True
        if is_looser:
            return self._is_planned_return(target, entries, at, snapshot)
        is_ahead = entry.forecast.valid_at > snapshot.time or snapshot.precedes(entry, CLOCK_SKEW)
        return is_ahead or _has_an_end(target, entries, at)

    def after(self, arrival: Arrival, report: Report, limits: Mapping[Target, Sequence[Entry]]) -> Precedence:
        """Return the precedence once another network has come. `limits` are the rows about elements that both have."""
        tightened, upheld = {}, set()
        for target in {*limits, *report.tightened}:
            entries, key = limits.get(target, ()), key_of(target)
            old, new, row = self.network_value(target), report.value(target), self.row_at(target, entries, arrival.time)
            is_silent = target.key in report.silent and "status" not in target.kind
            # A model alone reports only what it changes: its units may all be off, for rows to start.
            is_news = not is_silent and (report.is_measured or is_tighter(target, new, old))
            if is_news and is_tighter(target, new, row.mw if row else old):
                tightened[key] = arrival
            if row and (is_silent or (isclose(row.mw, new) and ("status" not in target.kind or not row.mw))):
                upheld.add(key)
        for key, trip in self.precedence.tightened.items():
            if report.has(target := _target_of(key)) and not is_tighter(
                target, self.network_value(target), report.value(target)
            ):
                tightened.setdefault(key, trip)
        if not report.is_measured:
            return replace(self.precedence, tightened=tightened)
        return Precedence(arrival, tightened, frozenset(upheld))

    def _is_planned_return(self, target: Target, entries: Sequence[Entry], at: int, snapshot: Arrival) -> bool:
        """Only from a state that the rows knew of. A schedule that goes on as before undoes nothing."""
        while entries[at].forecast.valid_at > snapshot.time:
            before = position_at(entries, entries[at].forecast.valid_at - _MOMENT)
            if before is None:
                return True
            if not is_tighter(target, self.network_value(target), entries[before].forecast.mw):
                return _ends(target, entries[before], entries[at])
            if self.is_newer(entries[at := before]):
                return True
        return False


def report_of(before: Study, after: Study, is_measured: bool, silent: Collection[str]) -> Report:
    old, new, tightened = before.network, after.network, list[Target]()
    shared = {*old.branches.ids, *old.generators.ids}.intersection((*new.branches.ids, *new.generators.ids))
    for kind, (table, column) in _COLUMNS.items():
        was, now = getattr(old, table), getattr(new, table)
        rows = positions(now.ids, was.ids)
        earlier, later = np.append(getattr(was, column), np.nan)[rows], getattr(now, column) * 1.0
        is_less = later > earlier if kind == "pmin" else later < earlier
        tightened += [Target(kind, now.ids[row]) for row in np.flatnonzero(is_less)]
    return Report(is_measured, after.case_value, lambda target: target.key in shared, tightened, silent)


def _target_of(key: str) -> Target:
    kind, _, element = key.partition(" ")
    return Target(cast(Kind, kind), element)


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


def _ends(target: Target, entry: Entry, later: Entry) -> bool:
    """A row that was known before an outage was not meant as its end."""
    is_known_since = later.batch >= entry.batch or later.forecast.issued_at >= entry.forecast.issued_at + _ROUNDING
    return is_known_since and is_tighter(target, entry.forecast.mw, later.forecast.mw)


def _has_an_end(target: Target, entries: Sequence[Entry], at: int) -> bool:
    """By `until`, or by the row that follows it. One schedule may say the same for many steps first."""
    row, batch = entries[at].forecast, entries[at].batch
    later = (one for one in entries[at + 1 :] if (one.forecast.mw, one.batch) != (row.mw, batch))
    following = next(later, None)
    return row.until is not None or (following is not None and _ends(target, entries[at], following))
