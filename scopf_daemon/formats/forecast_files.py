"""Files of series, read against a study."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from itertools import pairwise

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecasts import ACTUAL, Forecast, Receipt, collect_forecasts, format_time
from scopf_daemon.formats.plausibility import Plausibility
from scopf_daemon.formats.series import UNCERTAIN
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.tables import MOST_CELLS
from scopf_daemon.formats.time_series.columns import StudyNames
from scopf_daemon.formats.time_series.record import Record
from scopf_daemon.formats.time_series.series_file import SeriesFile
from scopf_daemon.grid.errors import InputError

_Issue = tuple[str, datetime, str]


class SeriesReader:
    """Applies the study's mappings, spreads zonal series, and refuses values that cannot be right."""

    def __init__(self, study: Study, most_cells: int = MOST_CELLS, case: Study | None = None) -> None:
        self._study, self._plausibility, self._most_cells = study, Plausibility(study, case), most_cells

    def read(self, file: File, received_at: datetime | Receipt, as_actuals: bool = False) -> list[Forecast]:
        """With a `Receipt`, the file is history, and each row is judged as at its issue."""
        return self.read_with_notes(file, received_at, as_actuals)[0]

    def read_with_notes(
        self, file: File, received_at: datetime | Receipt, as_actuals: bool = False
    ) -> tuple[list[Forecast], list[str]]:
        """Return also what was left out or changed."""
        opened = open_series(file, self._study, self._most_cells)
        return self._collect(opened, received_at, as_actuals), list(opened.notes)

    def describe(self, file: File) -> Iterator[str]:
        opened = open_series(file, self._study, self._most_cells)
        rows = self._collect(opened, datetime.now(UTC), False)
        yield from opened.describe()
        yield from opened.notes
        times = [row.valid_at for row in rows]
        yield f"Values: {len(rows)}, from {format_time(min(times))} to {format_time(max(times))}"
        if max(row.until or row.valid_at for row in rows) < datetime.now(UTC) - timedelta(days=1):
            yield "All of them lie in the past, which suits fit and replay"
        for series, count in list(Counter(row.series for row in rows).items())[:20]:
            values = [row.mw for row in rows if row.series == series]
            yield f"{series}: {count} values, {min(values):g} to {max(values):g}"

    def _collect(self, opened: SeriesFile, received_at: datetime | Receipt, as_actuals: bool) -> list[Forecast]:
        study, plausibility = self._study, self._plausibility
        now, correlation = received_at if isinstance(received_at, datetime) else None, study.stated_correlation
        periods: dict[_Issue, timedelta] = {}

        def prepare(whole: Forecast, record: Record) -> Iterator[Forecast]:
            for row in study.spreading.spread(whole, correlation):
                if mended := plausibility.mended(row, now or row.issued_at, record.is_export, opened.notes):
                    if record.usual_period:
                        periods[_issue(mended)] = record.usual_period
                    yield mended

        rows = collect_forecasts(
            opened, received_at, lambda row: plausibility.check(row, now or row.issued_at), as_actuals, prepare
        )
        return self._with_periods(rows, periods)

    def _with_periods(self, rows: list[Forecast], periods: Mapping[_Issue, timedelta]) -> list[Forecast]:
        """Give each forecast that has no period the one that its issue's spacing shows, or else the setting's."""
        catalog, issues = self._study.catalog, defaultdict[_Issue, list[int]](list)
        for at, row in enumerate(rows):
            issues[_issue(row)].append(at)
        for issue, places in issues.items():
            if catalog.is_actual(issue[0]) or catalog.find(issue[0]).kind not in UNCERTAIN:
                continue
            places.sort(key=lambda at: rows[at].valid_at)
            for at, length in zip(places, _lengths([rows[at].valid_at for at in places]), strict=True):
                # Rows further apart than a value stays fresh are single corrections, not a coarse forecast.
                if length > self._study.settings.forecasts.stale_after:
                    length = min(length, periods.get(issue, timedelta(0)))
                if length and not rows[at].period_end:
                    rows[at] = replace(rows[at], period_end=rows[at].valid_at + length)
        return rows


def open_series(file: File, study: Study, most_cells: int) -> SeriesFile:
    names = StudyNames(
        lambda series: study.spreading.knows(series) or study.catalog.knows(series),
        lambda series: study.spreading.knows(series) or study.catalog.is_spelled_so(series),
        cache(partial(_usual_mw, study)),
        cache(lambda series: study.catalog.knows(series) and study.catalog.find(series).kind in ("load", "area_load")),
    )
    return SeriesFile(file, study.settings.forecasts, names, most_cells)


def _issue(row: Forecast) -> _Issue:
    return row.series, row.issued_at, row.process_type


def _usual_mw(study: Study, series: str) -> tuple[float, float] | None:
    plants = study.spreading.plants.get(series.removeprefix(ACTUAL))
    try:
        targets = [plant.target for plant in plants] if plants else [study.catalog.find(series)]
    except InputError:
        return None
    mw = sum(map(study.case_value, targets))
    return mw, max(mw, sum(map(study.spreading.capacity_mw, targets)))


def _lengths(starts: Sequence[datetime]) -> Iterator[timedelta]:
    """Each period lasts to the next start, except before a gap: a step that is longer than those beside it."""
    step = timedelta.max  # A single row shows no length.
    steps = [later - earlier for earlier, later in pairwise(starts)]
    for at, step in enumerate(steps):
        beside = steps[max(at - 1, 0) : at] + steps[at + 1 : at + 2]
        step = min(step, max(beside, default=step))
        yield step
    yield step
