"""Pairs each actual with the forecasts that held at its time, once, in whatever order they come."""

from bisect import bisect, bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scopf_daemon.risk.error_statistics import LEAD_EDGES
from scopf_daemon.risk.learner import Learner, Samples

_LEAD_EDGES = LEAD_EDGES.tolist()


class _Issue(NamedTuple):
    issued_at: float
    mw: float
    own_std_mw: float
    process_rank: int


@dataclass
class _Series:
    closed_until: float  # actuals up to here have had their turn
    issues: dict[float, dict[int, _Issue]] = field(default_factory=dict)  # by valid_at: the newest of each lead class
    actuals: dict[float, tuple[float, float]] = field(default_factory=dict)  # waiting: (issued_at, MW) by time
    learned: set[float] = field(default_factory=set)
    arrived: dict[float, float] = field(default_factory=dict)  # when the last row for each time came


class Matcher:
    """Times are seconds since 1970. A forecast holds for at most `hold`, and waits `patience` for its actuals."""

    def __init__(self, learner: Learner, hold: float, patience: float) -> None:
        self._learner, self._hold, self._patience = learner, hold, patience
        sums = learner.statistics
        self._series = dict(zip(sums.series, map(_Series, sums.learned_until.tolist()), strict=True))

    def add_forecast(
        self,
        name: str,
        valid_at: float,
        issued_at: float,
        mw: float,
        own_std_mw: float,
        now: float,
        process_rank: int = 0,
    ) -> None:
        """Of two issues of a like lead that both have a `process_rank`, the higher counts; otherwise the newer."""
        series = self._series.get(name) or self._series.setdefault(name, _Series(0.0))
        series.arrived[valid_at] = now
        by_lead, lead = series.issues.setdefault(valid_at, {}), bisect(_LEAD_EDGES, valid_at - issued_at)
        if issued_at > valid_at:  # it knows some of the actuals that it holds for, so it must not oust one that did not
            lead = -1
        old = by_lead.get(lead)
        ahead = process_rank - old.process_rank if old and old.process_rank and process_rank else 0
        if old is None or (ahead, issued_at) >= (0, old.issued_at):
            by_lead[lead] = _Issue(issued_at, mw, own_std_mw, process_rank)

    def add_actual(self, name: str, time: float, issued_at: float, mw: float, now: float) -> None:
        series = self._series.get(name) or self._series.setdefault(name, _Series(0.0))
        if time > series.closed_until and time not in series.learned:
            series.arrived[time] = now
            if time not in series.actuals or series.actuals[time][0] <= issued_at:
                series.actuals[time] = issued_at, mw

    def learn(self, now: float, on_progress: Callable[[int, int], None] = lambda done, total: None) -> int:
        """Pass on the actuals up to now that have forecasts, oldest first. Returns how many."""
        rows: defaultdict[float, list[tuple[float, ...]]] = defaultdict(list)
        count, waiting = 0, [name for name, series in self._series.items() if series.actuals and series.issues]
        for name, row in zip(waiting, self._learner.statistics.rows(waiting).tolist(), strict=True):
            series = self._series[name]
            starts = sorted(series.issues)
            for time in [time for time in series.actuals if starts[0] <= time <= now]:
                valid_at = starts[bisect_right(starts, time) - 1]
                issues = [issue for issue in series.issues[valid_at].values() if issue.issued_at <= time]
                if issues and time - valid_at < self._hold:
                    actual = series.actuals.pop(time)[1]
                    rows[time] += [(row, valid_at, max(valid_at - at, 0), mw, std, actual) for at, mw, std, _ in issues]
                    series.learned.add(time)
                    count += 1
        for done, time in enumerate(sorted(rows)):
            on_progress(done, len(rows))
            series_rows, *columns = np.array(rows[time]).T
            self._learner.observe(time, Samples(series_rows.astype(np.int64), *columns))
        self._forget(now - self._patience - self._hold)
        return count

    def _forget(self, cutoff: float) -> None:
        for series in self._series.values():
            for time in [time for time, arrived in series.arrived.items() if max(time, arrived) < cutoff]:
                del series.arrived[time]
                series.issues.pop(time, None)
                series.actuals.pop(time, None)
                if time in series.learned:
                    series.learned.remove(time)
                    series.closed_until = max(series.closed_until, time)
