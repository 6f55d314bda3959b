"""The values in force: the newest issue for each series and time."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.series import LIMITS, MEASURED, UNCERTAIN, Target
from scopf_daemon.service.clock import PUNCTUAL
from scopf_daemon.service.planning.grid_state import CLOCK_SKEW, Entry, GridState, is_tighter, position_at, tightest

KEPT_PAST = timedelta(hours=1)  # so that a clock that is set back still finds its values
_WRONG_ZONE = timedelta(hours=1)


def entry_of(row: Forecast, batch: int, received_at: datetime) -> Entry:
    """A time of issue in the future is not the true one, so the row yields to any that may have been issued later."""
    if row.issued_at <= received_at:
        return Entry(row, batch, row.issued_at)
    error = CLOCK_SKEW if row.issued_at - received_at <= CLOCK_SKEW else _WRONG_ZONE
    return Entry(replace(row, issued_at=received_at), batch, received_at - error)


class Book:
    def __init__(self) -> None:
        self._entries: dict[Target, dict[datetime, Entry]] = {}

    def enter(self, target: Target, entry: Entry, issued_at: datetime) -> None:
        """`issued_at` is as the row states it."""
        entries, valid_at = self._entries.setdefault(target, {}), entry.forecast.valid_at
        rival = entries.get(valid_at)
        if target.kind in LIMITS and (rival is None or rival.rank <= issued_at):
            entry = self._interrupting(target, entry)
        if rival is not None:
            entry = (entry if rival.rank <= issued_at else rival)._replace(had_a_rival=True)
        entries[valid_at] = entry

    def _interrupting(self, target: Target, entry: Entry) -> Entry:
        """A trip or a derating that is reported as it happens ends the older schedule that goes on without it."""
        row = entry.forecast
        if row.until or not -KEPT_PAST <= row.valid_at - row.issued_at <= CLOCK_SKEW:
            return entry
        entries = self.entries(target)
        if (at := position_at(entries, row.valid_at)) is None or not is_tighter(
            target, row.mw, entries[at].forecast.mw
        ):
            return entry
        sizes = Counter(one.batch for one in entries)
        for later in (one for one in entries if one.forecast.valid_at > row.issued_at):
            is_older = later.batch < entry.batch and later.rank <= row.issued_at
            # A single row is no schedule. It may be the end of this very outage.
            if not (is_older and sizes[later.batch] > 1 and is_tighter(target, row.mw, later.forecast.mw)):
                break
            del self._entries[target][later.forecast.valid_at]
        return entry._replace(interrupted=entries[at].batch)

    def take_out(self, target: Target, series: str) -> list[Entry]:
        """The rows that came under this name."""
        entries = self._entries.pop(target, {})
        if others := {time: entry for time, entry in entries.items() if entry.forecast.series != series}:
            self._entries[target] = others
        return [entry for time, entry in entries.items() if time not in others]

    def entries(self, target: Target) -> list[Entry]:
        entries = self._entries.get(target, {})
        return [entries[start] for start in sorted(entries)]

    def of_kinds(self, kinds: Collection[str]) -> dict[Target, list[Entry]]:
        return {target: self.entries(target) for target in self._entries if target.kind in kinds}

    def as_first_received(self, target: Target, forecast: Forecast, state: GridState) -> Forecast:
        """A row with no time of issue that only repeats the one in force is no news, so a stuck feed goes stale.

        Any other such row wins, even when the clock has been set back.
        """
        known = self._entries.get(target, {}).get(forecast.valid_at)
        if known is None:
            return forecast
        is_repeat = replace(known.forecast, issued_at=forecast.issued_at) == forecast
        if is_repeat and (
            target.kind not in LIMITS or state.stands(target, all_ := self.entries(target), all_.index(known))
        ):
            return known.forecast
        return replace(forecast, issued_at=max(forecast.issued_at, known.forecast.issued_at))

    def for_steps(
        self, spans: Sequence[tuple[datetime, datetime]], state: GridState, present: datetime
    ) -> list[dict[Target, Forecast]]:
        """The values at each step's start, and the tightest limits during it. A series has none before its first.

        A cycle plans from its tick, but what has been reported of the grid since then, up to `present`, counts.
        """
        found: list[dict[Target, Forecast]] = [{} for _ in spans]
        for target in self._entries:
            entries = self.entries(target)
            for (start, end), values in zip(spans, found, strict=True):
                if target.kind in LIMITS:
                    times = {value: time for time, value in state.course(target, entries, max(start, present), end)}
                    row = state.row_at(target, entries, times[tightest(target, times)])
                else:
                    is_now = target.kind in MEASURED or present - start < PUNCTUAL
                    row = state.row_at(target, entries, max(start, present) if is_now else start)
                if row is None and target.kind in UNCERTAIN:  # one that has ended is stale, but the last good one
                    row = next((one.forecast for one in reversed(entries) if one.forecast.valid_at <= start), None)
                if row is not None:
                    values[target] = row
        return found

    def forget_the_past(self, now: datetime) -> None:
        cutoff = now - KEPT_PAST
        for target, entries in self._entries.items():
            past = sorted((start for start in entries if start <= cutoff), reverse=True)
            # A planned outage can hold again when the rows that followed it are superseded, so those stay with it.
            ends = [(start, entries[start].forecast.until) for start in past if target.kind in LIMITS]
            kept_from = min((start for start, until in ends if until and until > cutoff), default=now)
            hidden = False  # by a later value that holds for good
            for place, valid_at in enumerate(past):
                until, is_last_good = entries[valid_at].forecast.until, not place and target.kind in UNCERTAIN
                has_ended = until and until <= cutoff and not entries[valid_at].had_a_rival and not is_last_good
                if (hidden and valid_at < kept_from) or has_ended:
                    del entries[valid_at]
                hidden |= until is None

    def batches_in_use(self) -> set[int]:
        """With those that a restart needs in order to find that a schedule was interrupted."""
        entries = [entry for entries in self._entries.values() for entry in entries.values()]
        return {entry.batch for entry in entries} | {entry.interrupted for entry in entries}
