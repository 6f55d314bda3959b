"""Outage notices: each stands in its latest revision, and where several overlap the tightest holds."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import pairwise

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.series import Target
from scopf_daemon.formats.time_series.record import Notice
from scopf_daemon.service.planning.grid_state import Entry, GridState, is_tighter


@dataclass
class _Standing:
    version: tuple[int, datetime, bool]
    # Of any revision. A cancellation is kept until then, or a restart would bring back what it cancelled.
    last_end: datetime
    entries: dict[tuple[Target, datetime], Entry] = field(default_factory=dict)


class Notices:
    def __init__(self) -> None:
        self._by_id: dict[str, _Standing] = {}
        self._by_target: dict[Target, list[Entry]] | None = None

    def add(self, notice: Notice, target: Target, entry: Entry) -> None:
        row = entry.forecast
        version, end = (notice.revision, row.issued_at, row.is_cancellation), _end(row)
        known = self._by_id.setdefault(notice.id, _Standing(version, end))
        known.last_end = max(known.last_end, end)
        if version > known.version:
            known.version, known.entries = version, {}
        if version == known.version:
            known.entries[target, row.valid_at] = entry
        self._by_target = None

    def has(self, target: Target, row: Forecast) -> bool:
        """Return whether the row is of its notice's latest revision."""
        known = self._by_id.get(row.notice.id) if row.notice else None
        entry = known and known.entries.get((target, row.valid_at))
        return bool(entry and replace(entry.forecast, issued_at=row.issued_at) == row)

    def targets(self, rows: Iterable[Forecast]) -> set[Target]:
        """Return what the notices that these rows revise are about."""
        ids = {row.notice.id for row in rows if row.notice} & self._by_id.keys()
        return {target for id_ in ids for target, _ in self._by_id[id_].entries}

    def batches(self) -> set[int]:
        return {entry.batch for known in self._by_id.values() for entry in known.entries.values()}

    def take_out(self, target: Target, series: str) -> list[Entry]:
        taken: list[Entry] = []
        for known in self._by_id.values():
            keys = [key for key, one in known.entries.items() if (key[0], one.forecast.series) == (target, series)]
            taken += map(known.entries.pop, keys)
        self._by_target = None
        return taken

    def forget(self, cutoff: datetime) -> None:
        self._by_id, self._by_target = {id_: one for id_, one in self._by_id.items() if one.last_end > cutoff}, None

    def among(self, target: Target, reported: list[Entry], state: GridState) -> list[Entry]:
        """Return the rows that were reported of a limit with what the notices add, in order of time."""
        if not (own := self._of(target)):
            return reported
        # The sort is stable, so a notice comes after a row of the same time, and holds in its place.
        return sorted([*reported, *_stretches(target, own, reported, state)], key=lambda one: one.forecast.valid_at)

    def _of(self, target: Target) -> list[Entry]:
        if self._by_target is None:
            self._by_target = {}
            for known in self._by_id.values():
                for (about, _), entry in known.entries.items():
                    if not entry.forecast.is_cancellation:
                        self._by_target.setdefault(about, []).append(entry)
        return self._by_target.get(target, [])


def _stretches(target: Target, own: Sequence[Entry], reported: Sequence[Entry], state: GridState) -> Iterator[Entry]:
    """A notice never raises a limit, and it yields to a row that was issued later about a time within it."""
    times = {time for one in (*own, *reported) for time in (one.forecast.valid_at, one.forecast.until) if time}
    for start, end in pairwise(sorted(times)):
        row = state.row_at(target, reported, start)
        running = [one for one in own if one.forecast.valid_at <= start < _end(one.forecast)]
        if running := [one for one in running if not (row and _overrules(row, one.forecast))]:
            entry = min(running, key=lambda one: one.forecast.mw)
            if not is_tighter(target, row.mw if row else state.network_value(target), entry.forecast.mw):
                yield entry._replace(forecast=replace(entry.forecast, valid_at=start, until=end))


def _overrules(row: Forecast, announced: Forecast) -> bool:
    return row.issued_at > announced.issued_at and row.valid_at >= announced.valid_at


def _end(row: Forecast) -> datetime:
    return row.until or row.valid_at
