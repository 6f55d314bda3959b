"""Files of past forecasts and actuals."""

import logging
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from scopf_daemon.formats.files import read_file
from scopf_daemon.formats.forecast_files import SeriesReader
from scopf_daemon.formats.forecast_settings import ForecastSettings
from scopf_daemon.formats.forecasts import ACTUAL, Forecast, collect_forecasts
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.time_series.columns import StudyNames
from scopf_daemon.formats.time_series.series_file import SeriesFile
from scopf_daemon.grid.errors import InputError

log = logging.getLogger(__name__)

_MOMENT = timedelta(seconds=1)
_SUFFIXES = (".csv", ".json", ".xlsx", ".parquet", ".xml", ".zip", ".gz")


def history_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for its files of series."""
    files: list[Path] = []
    for path in paths:
        found = [path]
        if path.is_dir():
            found = sorted(file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES)
        if not found:
            raise InputError(f"{path}: holds no file that ends in {', '.join(_SUFFIXES)}")
        files += found
    return files


def read_history(
    files: Sequence[Path], study: Study | None, lead: timedelta | None, on_progress: Callable[[str, int, int], None]
) -> Iterator[Forecast]:
    """Where issued_at is missing, a forecast was issued `lead` ahead, and an actual is known just after its time."""

    def receipt(series: str, valid_at: datetime) -> datetime:
        if series.startswith(ACTUAL):
            return valid_at + _MOMENT
        if lead is None:
            raise InputError("has no issued_at; add that column, or say with --lead how far ahead it was issued")
        return valid_at - lead

    reader, told = SeriesReader(study) if study else None, set[str]()
    for done, path in enumerate(files):
        on_progress("files", done, len(files))
        file = read_file(path)
        if reader:
            rows, notes = reader.read_with_notes(file, receipt)
        else:
            opened = SeriesFile(file, ForecastSettings(), StudyNames())
            rows, notes = collect_forecasts(opened, receipt, _series), list(opened.notes)
        for note in notes:
            if note not in told:  # A year of daily files leaves out the same columns each day.
                told.add(note)
                log.warning("%s: %s", path, note)
        yield from rows


def _series(row: Forecast) -> str:
    return row.series
