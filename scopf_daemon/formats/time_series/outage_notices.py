"""ENTSO-E's notices of unavailability, as statuses and deratings."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

from scopf_daemon.formats.files import File
from scopf_daemon.formats.numbers import readings
from scopf_daemon.formats.time_series.columns import IGNORE
from scopf_daemon.formats.time_series.market_documents import points_of, text_of, time_of, unit_of
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.formats.time_series.record import Notice, Record
from scopf_daemon.grid.errors import InputError

ROOT_TAG = "Unavailability_MarketDocument"
UNKNOWN_ASSETS = "Outages left out, of elements that the study does not have; name them in forecasts.series"
_OF_SOURCES = "Outages left out, of sources, which have no limit to lower; their forecasts must allow for them"

_TRANSMISSION = "A78"
_UNIT_OF = {"A77": "production_RegisteredResource", "A80": "production_RegisteredResource.pSRType.powerSystemResources"}
_NOT_READ = {"A76": "consumption units", "A79": "offshore grids"}
_ACTIVE, _VOID = ("", "A05"), ("A09", "A13")  # Cancelled, and withdrawn.


class OutageDocument:
    def __init__(
        self, file: File, root: Element, renamed: Mapping[str, str], knows: Callable[[str], bool], notes: Notes
    ) -> None:
        self._name, self._root, self._knows, self._notes = file.name, root, knows, notes
        self._renamed = {theirs.casefold(): ours for theirs, ours in renamed.items()}
        self._kind, self._status = text_of(root, "type"), text_of(root, "docStatus/value")
        if self._kind not in (_TRANSMISSION, *_UNIT_OF):
            what = _NOT_READ.get(self._kind, "this type")
            raise InputError(f"{file.name}: outage documents of {what} ({self._kind[:9]}) are not read")
        if self._status not in (*_ACTIVE, *_VOID):
            raise InputError(f"{file.name}: its docStatus {self._status[:9]} is not A05, A09 or A13")

    def describe(self) -> Iterator[str]:
        yield f"Form: ENTSO-E outage document ({self._kind})"

    def __iter__(self) -> Iterator[Record]:
        for number, series in enumerate(self._root.findall("{*}TimeSeries"), 1):
            try:
                yield from self._records(series, f"TimeSeries {number}")
            except InputError as error:
                raise InputError(f"{self._name}, TimeSeries {number}: {error}") from None

    def _records(self, series: Element, place: str) -> Iterator[Record]:
        revision, issued_at = text_of(self._root, "revisionNumber") or "1", time_of(self._root, "createdDateTime")
        if not revision.isdecimal() or len(revision) > 9:
            raise InputError(f"revisionNumber {revision[:20]!r} is not a whole number")
        for element in self._elements(series):
            rows = list(self._rows(series, element))
            id_ = text_of(self._root, "mRID") or f"{element} {self._span(series)[0].astimezone(UTC):%Y%m%dT%H%M}"
            for prefix, start, end, value in rows:
                times = start.astimezone(UTC), issued_at.astimezone(UTC), end.astimezone(UTC)
                notice = Notice(id_, int(revision))
                yield Record(self._name, place, prefix + element, *times, {"mw": value}, notice=notice)

    def _rows(self, series: Element, element: str) -> Iterator[tuple[str, datetime, datetime, float]]:
        if self._status in _VOID:
            self._notes.name("Outages that are cancelled or withdrawn", element)
            yield "status:", *self._span(series), 1.0
        elif self._kind == _TRANSMISSION:
            self._notes.name("Out of service, since an A78's quantities are its border's and no rating", element)
            periods = series.findall("{*}Available_Period")
            for start, end in [_interval(period, "timeInterval") for period in periods] or [self._span(series)]:
                yield "status:", start, end, 0.0
        else:
            if (per_mw := {"MW": 1, "kW": 1000}.get(unit_of(series))) is None:
                raise InputError("its available capacity is an energy")
            if not (points := list(points_of(series, "Available_Period", holds_by_default=True))):
                raise InputError("has no Available_Period with the capacity that is left")
            for start, end, _, quantity in points:
                if not math.isfinite(mw := readings(quantity).get(".", math.nan)):
                    raise InputError(f"its quantity {quantity[:20]!r} is not a number")
                if not mw:
                    yield "status:", start, end, 0.0
                yield "pmax:", start, end, mw / per_mw

    def _span(self, series: Element) -> tuple[datetime, datetime]:
        if periods := [_interval(period, "timeInterval") for period in series.findall("{*}Available_Period")]:
            return min(start for start, _ in periods), max(end for _, end in periods)
        return _interval(self._root, "unavailability_Time_Period.timeInterval")

    def _elements(self, series: Element) -> Iterator[str]:
        """Yield the study's names for the assets, which a notice gives by name and by code."""
        if self._kind == _TRANSMISSION:
            found = series.findall("{*}Asset_RegisteredResource")
            assets, prefix = [[text_of(asset, "name"), text_of(asset, "mRID")] for asset in found], "rating:"
        else:
            assets, prefix = [[text_of(series, f"{_UNIT_OF[self._kind]}.{key}") for key in ("name", "mRID")]], "pmax:"
        for names in ([name for name in asset if name] for asset in assets or [[]]):
            mapped = next((self._renamed[name.casefold()] for name in names if name.casefold() in self._renamed), "")
            if mapped == IGNORE:
                self._notes.name("Outages left out", names[0])
            elif source := next((name for name in ([mapped] if mapped else names) if self._is_source(name)), None):
                self._notes.name(_OF_SOURCES, source)
            elif mapped:
                yield mapped.removeprefix("status:").removeprefix(prefix)
            elif known := [name for name in names if self._knows(prefix + name)]:
                yield known[0]
            else:
                self._notes.name(UNKNOWN_ASSETS, " = ".join(names) or "one with no name")

    def _is_source(self, name: str) -> bool:
        is_of_a_plant = self._kind != _TRANSMISSION and not name.startswith(("status:", "pmax:"))
        return is_of_a_plant and self._knows(name) and not self._knows(f"pmax:{name}")


def newest_revisions(records: Iterable[Record], notes: Notes) -> list[Record]:
    """Return the records without those of notices that the same download revises."""
    records, newest = list(records), dict[str, tuple[int, datetime | None]]()
    for record in records:
        if notice := record.notice:
            newest[notice.id] = max(newest.get(notice.id, (-1, None)), (notice.revision, record.issued_at))
    kept = []
    for record in records:
        if record.notice is None or newest[record.notice.id] == (record.notice.revision, record.issued_at):
            kept.append(record)
        else:
            notes.name("Notices left out for their later revisions", record.origin.rpartition("/")[2])
    return kept


def _interval(element: Element, tag: str) -> tuple[datetime, datetime]:
    return time_of(element, f"{tag}/start"), time_of(element, f"{tag}/end")
