"""Files of series, read against a study."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecasts import Forecast, Receipt, collect_forecasts, format_time
from scopf_daemon.formats.plausibility import Plausibility
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.tables import MOST_CELLS
from scopf_daemon.formats.time_series.records import SeriesFile


class SeriesReader:
    """Applies the study's mappings, spreads zonal series, and refuses values that cannot be right."""

    def __init__(self, study: Study, most_cells: int = MOST_CELLS, case: Study | None = None) -> None:
        self._study, self._plausibility, self._most_cells = study, Plausibility(study, case), most_cells

    def read(self, file: File, received_at: datetime | Receipt, as_actuals: bool = False) -> list[Forecast]:
        """With a `Receipt`, the file is history, and each row is judged as at its issue."""
        return self._collect(self._open(file), file.name, received_at, as_actuals)

    def describe(self, file: File) -> Iterator[str]:
        opened = self._open(file)
        rows = self._collect(opened, file.name, datetime.now(UTC), False)
        yield from opened.describe()
        times = [row.valid_at for row in rows]
        yield f"Values: {len(rows)}, from {format_time(min(times))} to {format_time(max(times))}"
        if max(times) < datetime.now(UTC) - timedelta(days=1):
            yield "All of them lie in the past, which suits fit and replay"
        for series, count in list(Counter(row.series for row in rows).items())[:20]:
            values = [row.mw for row in rows if row.series == series]
            yield f"{series}: {count} values, {min(values):g} to {max(values):g}"

    def _open(self, file: File) -> SeriesFile:
        study = self._study

        def knows(series: str) -> bool:
            return study.spreading.knows(series) or study.catalog.knows(series)

        return SeriesFile(file, study.settings.forecasts, knows, self._most_cells)

    def _collect(
        self, opened: SeriesFile, origin: str, received_at: datetime | Receipt, as_actuals: bool
    ) -> list[Forecast]:
        now, correlation = received_at if isinstance(received_at, datetime) else None, self._study.stated_correlation
        return collect_forecasts(
            opened,
            origin,
            received_at,
            lambda row: self._plausibility.check(row, now or row.issued_at),
            as_actuals,
            lambda row: self._study.spreading.spread(row, correlation),
        )
