"""The values in force: the newest issue for each series and time."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.series import LIMITS, MEASURED, UNCERTAIN, Target
from scopf_daemon.service.clock import PUNCTUAL
from scopf_daemon.service.planning.forecast_issues import ForecastIssues
from scopf_daemon.service.planning.grid_state import CLOCK_SKEW, Entry, GridState, is_tighter, position_at, tightest
from scopf_daemon.service.planning.notices import Notices

KEPT_PAST = timedelta(hours=1)  # so that a clock that is set back still finds its values
_WRONG_ZONE = timedelta(hours=1)


def entry_of(row: Forecast, batch: int, received_at: datetime) -> Entry:
    """A time of issue in the future is not the true one, so the row yields to any that may have been issued later."""
    if row.issued_at <= received_at:
        return Entry(row, batch, row.issued_at)
    error = CLOCK_SKEW if row.issued_at - received_at <= CLOCK_SKEW else _WRONG_ZONE
    return Entry(replace(row, issued_at=received_at), batch, received_at - error)


class Book:
    def __init__(self, state: Callable[[], GridState]) -> None:
        """`state` gives that of the network in use."""
        # Every series has a place here, though the rows of forecasts and of outage notices are kept apart.
        self._entries: dict[Target, dict[datetime, Entry]] = {}
        self._forecasts = defaultdict[Target, ForecastIssues](ForecastIssues)
        self.notices, self._state = Notices(), state

    def enter(self, target: Target, entry: Entry, issued_at: datetime) -> None:
        """`issued_at` is as the row states it."""
        entries, valid_at = self._entries.setdefault(target, {}), entry.forecast.valid_at
        if notice := entry.forecast.notice:
            self.notices.add(notice, target, entry)
            return
        if target.kind in UNCERTAIN:
            self._forecasts[target].add(entry, issued_at)
            return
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
        entries = self._reported(target)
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
        if target.kind in UNCERTAIN:
            return self._forecasts[target].take_out(series)
        entries = self._entries.get(target, {})
        times = [time for time, entry in entries.items() if entry.forecast.series == series]
        return [*map(entries.pop, times), *self.notices.take_out(target, series)]

    def entries(self, target: Target) -> list[Entry]:
        """The rows that can hold, in order of time."""
        if target.kind in UNCERTAIN:
            return self._forecasts[target].entries()
        return self.notices.among(target, self._reported(target), self._state())

    def _reported(self, target: Target) -> list[Entry]:
        entries = self._entries.get(target, {})
        return [entries[start] for start in sorted(entries)]

    def of_kinds(self, kinds: Collection[str]) -> dict[Target, list[Entry]]:
        return {one: entries for one in self._entries if one.kind in kinds and (entries := self.entries(one))}

    def as_first_received(self, target: Target, forecast: Forecast) -> Forecast:
        """A row with no time of issue that only repeats the one in force is no news, so a stuck feed goes stale.

        Any other such row wins, even when the clock has been set back.
        """
        if target.kind in UNCERTAIN:
            known = self._forecasts[target].starting_at(forecast.valid_at)
        else:
            known = self._entries.get(target, {}).get(forecast.valid_at)
        if known is None or forecast.notice:
            return forecast
        is_repeat = replace(known.forecast, issued_at=forecast.issued_at) == forecast
        if is_repeat and (
            target.kind not in LIMITS or self._state().stands(target, all_ := self.entries(target), all_.index(known))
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
            if not (entries := self.entries(target)):
                continue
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
        self.notices.forget(cutoff)
        for target, issues in self._forecasts.items():
            issues.forget(cutoff, set(_expired(target, issues.entries(), cutoff)))
        for target, entries in self._entries.items():
            for valid_at in _expired(target, self._reported(target), cutoff):
                del entries[valid_at]

    def batches_in_use(self) -> set[int]:
        """With those that a restart needs in order to find that a schedule was interrupted."""
        entries = [entry for entries in self._entries.values() for entry in entries.values()]
        others = (self.notices.batches(), *(issues.batches() for issues in self._forecasts.values()))
        return {entry.batch for entry in entries}.union((entry.interrupted for entry in entries), *others)


def _expired(target: Target, entries: Sequence[Entry], cutoff: datetime) -> Iterator[datetime]:
    """The starts of the rows that have no more effect from `cutoff` on."""
    past = [entry for entry in reversed(entries) if entry.forecast.valid_at <= cutoff]
    # A planned outage can hold again when the rows that followed it are superseded, so those stay with it.
    ends = [(entry.forecast.valid_at, entry.forecast.until) for entry in past if target.kind in LIMITS]
    kept_from = min((start for start, until in ends if until and until > cutoff), default=cutoff + KEPT_PAST)
    hidden = False  # by a later value that holds for good
    for place, entry in enumerate(past):
        row, is_last_good = entry.forecast, not place and target.kind in UNCERTAIN
        has_ended = row.until and row.until <= cutoff and not entry.had_a_rival and not is_last_good
        if (hidden and row.valid_at < kept_from) or has_ended:
            yield row.valid_at
        hidden |= row.until is None
