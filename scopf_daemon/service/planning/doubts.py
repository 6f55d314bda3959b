"""Reasons not to trust that the inputs show the grid as it is. While one stands, nothing reads as secure."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import datetime
from threading import Lock
from typing import Literal, get_args

from pydantic import TypeAdapter

Cause = Literal[
    "refused_snapshot",
    "refused_batch",
    "dropped_snapshot",
    "unmatched_rows",
    "snapshots_stopped",
    "lost_ratings",
    "lost_grid",
    "ambiguous_element",
    "forecast_gap",
    "imbalance",
    "unit_under_minimum",
    "unit_running_in_outage",
]
CAUSES: tuple[Cause, ...] = get_args(Cause)
# Each run judges these.
OF_MEASUREMENTS: tuple[Cause, ...] = ("forecast_gap", "imbalance", "unit_under_minimum", "unit_running_in_outage")
# These follow from something that happened once. The others are conditions, which are judged again and again.
_EVENTS: tuple[Cause, ...] = ("refused_snapshot", "refused_batch", "dropped_snapshot", "unmatched_rows")
_WORSENED_BY = 1.25
_LONGEST_DETAIL = 600


@dataclass(frozen=True)
class Doubt:
    cause: Cause
    detail: str
    since: datetime
    size: float = 0.0  # In the cause's own measure, so that one that was dismissed can come back when it grows.


@dataclass(frozen=True)
class Awaited:
    """A report that has been missed, and must be made up for."""

    key: str  # What it was about.
    due: datetime | None  # From when a report of the present makes up for it. None where that is not known.
    is_plan: bool = False
    valid_at: datetime | None = None  # A row about an earlier time does not make up for it.


@dataclass(frozen=True)
class _Record:
    doubt: Doubt
    awaited: frozenset[Awaited] = frozenset()
    dismissed_at_size: float | None = None


_RECORDS = TypeAdapter(dict[Cause, _Record])


class Doubts:
    """One doubt of each cause at most. Safe to share between threads."""

    def __init__(self, stored: bytes | None = None, on_change: Callable[[], None] = lambda: None) -> None:
        self._records = _RECORDS.validate_json(stored) if stored else {}  # Replaced whole, so readers need no lock.
        self._on_change, self._lock = on_change, Lock()

    @property
    def standing(self) -> tuple[Doubt, ...]:
        """Oldest first."""
        doubts = (one.doubt for one in self._records.values() if one.dismissed_at_size is None)
        return tuple(sorted(doubts, key=lambda doubt: doubt.since))

    def as_stored(self) -> bytes:
        return _RECORDS.dump_json(self._records)

    def add(self, doubt: Doubt, awaited: Iterable[Awaited] = ()) -> None:
        """Raise the doubt, or renew its detail. It keeps the time at which it first stood."""
        doubt = replace(doubt, detail=doubt.detail[:_LONGEST_DETAIL])
        with self._lock:
            old = self._records.get(doubt.cause, _Record(doubt))
            if old.dismissed_at_size is None:
                # A feed that is refused again and again would otherwise add to them without end.
                by_due = sorted((*old.awaited, *awaited), key=lambda one: one.due.timestamp() if one.due else 0)
                latest = {(one.key, one.is_plan, one.due is None): one for one in by_due}
                self._set(doubt.cause, _Record(replace(doubt, since=old.doubt.since), frozenset(latest.values())))
            elif doubt.size > _WORSENED_BY * old.dismissed_at_size:
                self._set(doubt.cause, _Record(doubt))

    def judge(self, causes: Collection[Cause], found: Iterable[Doubt] = ()) -> None:
        """Raise those that were found, and end the others of these causes."""
        found = list(found)
        for doubt in found:
            self.add(doubt)
        with self._lock:
            for cause in set(causes).difference(doubt.cause for doubt in found):
                self._set(cause, None)

    def answer(self, is_answered: Callable[[Awaited], bool]) -> None:
        """Strike out the reports that have been made up for. A doubt ends with the last of its own."""
        with self._lock:
            for cause, record in self._records.items():
                if record.awaited:
                    left = frozenset(one for one in record.awaited if not is_answered(one))
                    self._set(cause, replace(record, awaited=left) if left else None)

    def dismiss(self, cause: str) -> bool:
        """Return false if none stands. A condition stays dismissed until it has ended once, or has grown."""
        with self._lock:
            for doubt in self.standing:
                if doubt.cause == cause:
                    self._set(doubt.cause, None if cause in _EVENTS else _Record(doubt, dismissed_at_size=doubt.size))
                    return True
        return False

    def _set(self, cause: Cause, record: _Record | None) -> None:
        if self._records.get(cause) != record:
            self._records = {key: one for key, one in (self._records | {cause: record}).items() if one}
            self._on_change()
