"""All that the daemon has been told: the values in force, and the errors learned from the actuals."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from math import isclose
from typing import NamedTuple

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.series import LIMITS, LOADS, MEASURED, UNCERTAIN, Target
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.calibration import Calibration, read_tally
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.risk.learner import Learner
from scopf_daemon.risk.matching import Matcher
from scopf_daemon.service.book import Book, entry_of
from scopf_daemon.service.clock import PUNCTUAL
from scopf_daemon.service.outlook import Measurements, Outlook, look_at
from scopf_daemon.service.planning.grid_state import (
    CLOCK_SKEW,
    Arrival,
    Entry,
    GridState,
    Precedence,
    position_at,
    report_of,
    tightest,
)


class Revision(NamedTuple):
    """Counts of what has been reported since the daemon began to lead. Each includes those after it."""

    news: int = 0  # all that bears on the standing plan, measurements too
    grid: int = 0  # all that supersedes a run
    switchings: int = 0  # changes of a status or a limit


@dataclass(frozen=True, eq=False)
class Inputs:
    """What one run starts from."""

    study: Study
    outlooks: tuple[Outlook, ...]  # one for each step
    calibration: Calibration | None = None
    errors_judged: float = 0.0  # the weight behind the calibration
    oldest_issue: datetime | None = None  # of the forecasts in force in the first step
    network_at: datetime | None = None  # the time of the network that was received; None for the study's case
    revision: Revision = Revision()  # noqa: RUF009


def check_study(study: Study) -> None:
    """That cycles can run on it."""
    if (name := study.problem().method.name) != "analytical":
        raise InputError(f'{study.path}: method.name: "{name}" is for solve and compare; cycles use "analytical"')


class Knowledge:
    """For one thread at a time."""

    def __init__(self, study: Study, statistics: ErrorStatistics) -> None:
        self.book, settings = Book(lambda: self.state), study.settings.forecasts
        self._targets: dict[str, Target] = {}  # by each name under which rows have come
        self._unknown = defaultdict[str, list[Entry]](list)  # kept for when the network has their series again
        self._actuals: dict[Target, Entry] = {}  # the latest of each series
        self.learner = Learner(statistics, settings.least_samples, settings.half_life.total_seconds())
        self.take_network(study, Precedence(), None)
        self._matcher = Matcher(
            self.learner, settings.stale_after.total_seconds(), settings.actuals_within.total_seconds()
        )

    @property
    def unknown_series(self) -> tuple[str, ...]:
        return tuple(sorted(self._unknown))

    @property
    def unknown_rows(self) -> list[Forecast]:
        return [entry.forecast for entries in self._unknown.values() for entry in entries]

    def take_network(self, study: Study, precedence: Precedence, measured_at: datetime | None) -> None:
        """The same study on another network. Only the rows of series that change their meaning are touched."""
        self.study, self.state, self._measured_at = study, GridState(study.case_value, precedence), measured_at
        self.learner.statistics.series = _in_the_studys_names(study, self.learner.statistics.series)
        for series, target in list(self._targets.items()):
            if meaning(study, series) != target:
                del self._targets[series]
                self._actuals.pop(target, None)
                if entries := self.book.take_out(target, series):
                    self._unknown[series] += entries
        for series in list(self._unknown):
            if found := self._target_of(series):
                for entry in self._unknown.pop(series):
                    self._keep(found, entry, entry.forecast.issued_at)

    def enter(
        self, rows: Iterable[Forecast], now: datetime, batch: int = 0, received_at: datetime | None = None
    ) -> datetime:
        """Returns the time up to which the learner may need them."""
        catalog, settings, arrived, latest = self.study.catalog, self.study.settings.forecasts, now.timestamp(), None
        for stated in sorted(rows, key=lambda row: row.issued_at):
            entry = entry_of(stated, batch, received_at or now)
            if (target := self._target_of(stated.series)) is None:
                self._unknown[stated.series].append(entry)
                continue
            self._keep(target, entry, stated.issued_at)
            if not settings.learn or target.kind not in UNCERTAIN:
                continue
            row = entry.forecast
            given = (catalog.name(target), row.valid_at.timestamp(), row.issued_at.timestamp(), row.mw)
            if catalog.is_actual(row.series):
                self._matcher.add_actual(*given, arrived)
            else:
                self._matcher.add_forecast(*given, row.own_std_mw(), arrived, row.process_rank)
            latest = max(latest or now, row.valid_at)
        wait = settings.actuals_within + settings.stale_after
        return now if latest is None else min(latest, datetime.max.replace(tzinfo=now.tzinfo) - wait) + wait

    def superseded(self, rows: Iterable[Forecast], batch: int, now: datetime) -> list[Forecast]:
        """Those of a batch, once entered, that have no effect because something newer is known."""
        by_target, found = defaultdict[Target, list[Forecast]](list), []
        for row in rows:
            if row.notice:
                found += [row] * (not self.book.notices.has(self._targets[row.series], row))
            elif not self.study.catalog.is_actual(row.series):
                by_target[self._targets[row.series]].append(row)
        for target, given in by_target.items():
            entries = self.book.entries(target)
            places = {entry.forecast.valid_at: at for at, entry in enumerate(entries)}
            current = position_at(entries, now) or 0
            is_overtaken = entries[current].batch != batch and entries[current].forecast.until is None
            for row in given:
                if (at := places.get(row.valid_at)) is None:  # It lies within the period of a newer issue.
                    found.append(row)
                    continue
                held = entries[at].forecast
                is_kept = held is row or replace(row, series=held.series, issued_at=held.issued_at) == held
                if not is_kept or (is_overtaken and at < current) or not self.state.stands(target, entries, at):
                    found.append(row)
        return found

    def course(self, targets: Iterable[Target], start: datetime, end: datetime) -> list[list[tuple[datetime, float]]]:
        """Of these statuses and limits, between two times."""
        return [self.state.course(target, self.book.entries(target), start, end) for target in targets]

    def limits_ahead(self, now: datetime) -> dict[Target, Forecast]:
        """For each status and limit, the first row that holds now or later."""
        found = {}
        for target, entries in self.book.of_kinds(LIMITS).items():
            ahead = (at for at, entry in enumerate(entries) if entry.forecast.valid_at > now)
            later = (entries[at].forecast for at in ahead if self.state.stands(target, entries, at))
            if row := self.state.row_at(target, entries, now) or next(later, None):
                found[target] = row
        return found

    def contradicted(self, rows: Mapping[Target, Forecast]) -> list[str]:
        """The series of those rows whose elements the network has, with other values."""
        known = {target: row for target, row in rows.items() if self._targets.get(row.series) == target}
        return [row.series for target, row in known.items() if not isclose(row.mw, self.state.network_value(target))]

    def out_of_service(self, now: datetime, guessed: Collection[str]) -> set[str]:
        """The ids of the branches and units that are. Those `guessed` to be count only where a row says so."""
        network = self.study.network
        out = {id_ for table in (network.branches, network.generators) for id_ in table.take(~table.in_service).ids}
        out.difference_update(guessed)
        for target, entries in self.book.of_kinds(("status", "branch_status")).items():
            if row := self.state.row_at(target, entries, now):
                (out.discard if row.mw else out.add)(target.key)
        return out

    def precedence_after(
        self, study: Study, arrival: Arrival, is_measured: bool, silent: Collection[str]
    ) -> Precedence:
        """Of the rows and the network of `study`, if that took the place of this one."""
        report = report_of(self.study, study, is_measured, silent)
        return self.state.after(arrival, report, self._limits_where(report.has))

    def ranked_as_a_model(self, case: Study, arrival: Arrival) -> Precedence:
        """Of the rows and this network, if it had just taken the place of the case."""
        report = report_of(case, self.study, False, ())
        return GridState(case.case_value, Precedence()).after(arrival, report, self._limits_where(report.has))

    def has_measured_snapshot(self, now: datetime) -> bool:
        return self._measured_at is not None and now - self._measured_at <= self.study.settings.forecasts.stale_after

    def is_measuring(self, targets: Collection[Target], batch: int, now: datetime) -> bool:
        """True if the batch, which holds these series, has a measurement of the present."""
        if any(target.kind in MEASURED for target in targets):
            return True
        if not (new := {target for target, entry in self._actuals.items() if entry.batch == batch}):
            return False
        return not new.isdisjoint(
            self._measurements(self.book.for_steps([(now, now)], self.state, now)[0], now).actuals
        )

    def batches_in_use(self) -> set[int]:
        others = (*self._actuals.values(), *(entry for entries in self._unknown.values() for entry in entries))
        return self.book.batches_in_use().union(entry.batch for entry in others)

    def learn(self, now: datetime) -> int:
        """Returns the number of new actuals that were learned from."""
        self.book.forget_the_past(now)
        oldest = now - self.study.settings.forecasts.stale_after
        self._actuals = {target: one for target, one in self._actuals.items() if one.forecast.valid_at >= oldest}
        return self._matcher.learn(now.timestamp())

    def inputs(self, now: datetime, present: datetime | None = None, ends: Sequence[datetime] | None = None) -> Inputs:
        """From `now`, with the grid as it is at `present`. The steps are the study's, or those with these ends."""
        horizon, present = self.study.settings.horizon, max(now, present or now)
        ends = ends or [now + (step + 1) * horizon.step for step in range(horizon.steps)]
        spans = list(zip([now, *ends], ends, strict=False))
        rows = self.book.for_steps(spans, self.state, present)
        first, *later = (
            replace(look_at(self.study, self.learner, in_force, time, now), unknown=self.unknown_series)
            for in_force, (time, _) in zip(rows, spans, strict=True)
        )
        outlooks = (replace(first, measurements=self._measurements(rows[0], present)), *later)
        issues = [row.issued_at for target, row in rows[0].items() if target.kind in UNCERTAIN]
        sums = self.learner.statistics.calibration
        return Inputs(self.study, outlooks, read_tally(sums), float(sums[0, 0, 0]), min(issues, default=None))

    def _limits_where(self, holds: Callable[[Target], bool]) -> dict[Target, list[Entry]]:
        return {target: entries for target, entries in self.book.of_kinds(LIMITS).items() if holds(target)}

    def _target_of(self, series: str) -> Target | None:
        if series not in self._targets and (found := meaning(self.study, series)):
            self._targets[series] = found
        return self._targets.get(series)

    def _keep(self, target: Target, entry: Entry, issued_at: datetime) -> None:
        if not self.study.catalog.is_actual(entry.forecast.series):
            self.book.enter(target, entry, issued_at)
        elif (old := self._actuals.get(target)) is None or _measured_at(old) <= _measured_at(entry):
            self._actuals[target] = entry

    def _measurements(self, rows: Mapping[Target, Forecast], now: datetime) -> Measurements:
        """A measurement stands for the present until it is stale, or a forecast of a later time has begun.

        Set points go with the loads that were measured beside them, so then it takes a run's lifetime to be later.
        """
        settings, snapshot = self.study.settings, self._measured_at
        oldest = now - settings.forecasts.stale_after
        has_outputs = any(target.kind == "setpoint" and row.valid_at >= oldest for target, row in rows.items())
        grace = settings.horizon.lifetime if self.has_measured_snapshot(now) or has_outputs else CLOCK_SKEW
        of_loads = max((row.valid_at for target, row in rows.items() if target.kind in LOADS), default=oldest)

        def is_present(target: Target, time: datetime) -> bool:
            begun = of_loads if target.kind in LOADS else rows[target].valid_at if target in rows else oldest
            return time >= max(oldest, begun - grace)

        actuals = {
            target: entry.forecast
            for target, entry in self._actuals.items()
            if is_present(target, entry.forecast.valid_at) and (target.kind == "source" or self.state.is_newer(entry))
        }
        snapshot = snapshot if snapshot and is_present(Target("load"), snapshot) else None
        oldest_used = min([now, snapshot or now, *(row.valid_at for row in actuals.values())])
        values = {target: row.mw for target, row in actuals.items()}
        measured = Measurements(values, snapshot is not None, (now - oldest_used).total_seconds())
        return self._with_present_limits(measured, rows, snapshot, now) if snapshot or has_outputs else measured

    def _with_present_limits(
        self, measured: Measurements, rows: Mapping[Target, Forecast], snapshot: datetime | None, now: datetime
    ) -> Measurements:
        """Measured outputs belong to the grid as it is: a unit that is to stop later in the step still gives them."""
        limits, overdue = {}, []
        for target, entries in self.book.of_kinds(LIMITS).items():
            # A trip whose sender's clock is a little ahead has happened.
            value = tightest(target, (mw for _, mw in self.state.course(target, entries, now, now + PUNCTUAL)))
            if value != (row.mw if (row := rows.get(target)) else self.state.network_value(target)):
                limits[target] = value
            elif target.kind == "status" and row and not row.mw:
                output = rows.get(Target("setpoint", target.key))
                if (time := output.valid_at if output else snapshot) and time > max(row.valid_at, row.issued_at):
                    overdue.append(target.key)
        return replace(measured, limits=limits, overdue=tuple(overdue))

    def next_change(self, start: datetime, end: datetime) -> datetime | None:
        """The first time in between at which a row changes a status or a limit."""
        courses = self.course(self.book.of_kinds(LIMITS), start, end)
        return min((course[1][0] for course in courses if course[1:]), default=None)


def meaning(study: Study, series: str) -> Target | None:
    """None for a series that the study does not have."""
    with suppress(InputError):
        if study.catalog.knows(series):  # the message for an unknown one is slow to make
            return study.catalog.find(series)
    return None


def _measured_at(entry: Entry) -> tuple[datetime, datetime]:
    """One that claims a time to come must not outrank those that follow it."""
    return min(entry.forecast.valid_at, entry.forecast.issued_at + CLOCK_SKEW), entry.rank


def _in_the_studys_names(study: Study, names: list[str]) -> list[str]:
    """A model may know a unit by its id or by its name. Series that the study lacks are kept for when they return."""
    renamed, taken = [], set(names)
    for name in names:
        try:
            own = study.catalog.name(study.catalog.find_uncertain(name))
        except InputError:
            own = name
        renamed.append(name if own in taken else own)
        taken.add(own)
    return renamed
