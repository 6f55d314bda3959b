"""What the operator's other systems tell the daemon, and the study that it starts from."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from importlib.resources import files
from pathlib import Path

from scopf_daemon.demo.case import case_text, places_text
from scopf_daemon.demo.commitment import committed
from scopf_daemon.demo.forecaster import forecast
from scopf_daemon.demo.rts import PERIOD, Series, read_series, units
from scopf_daemon.formats.forecasts import ACTUAL, Forecast
from scopf_daemon.formats.study import Study, read_study

DAY = timedelta(days=1)


def series_around(time: datetime) -> Series:
    """The day before gives the forecaster its track record, and the horizon reaches into the day after."""
    return read_series(time.date() - DAY, days=3)


def write_study(folder: Path, series: Series, now: datetime, more_settings: str = "") -> Study:
    forecast_mw = dict(zip(series.names, forecast(series, now, now)[0].tolist(), strict=True))
    (folder / "rts_gmlc.m").write_text(case_text(forecast_mw, committed(series, now)), "utf-8")
    (folder / "places.csv").write_text(places_text(), "utf-8")
    (folder / "study.toml").write_text(
        (files("scopf_daemon.demo") / "study.toml").read_text("utf-8") + more_settings, "utf-8"
    )
    return read_study(folder / "study.toml")


def issue(series: Series, now: datetime, times: Sequence[datetime]) -> Iterator[Forecast]:
    """The forecasts and the commitment for these times."""
    for valid_at in times:
        for name, mw, std_mw in zip(series.names, *forecast(series, now, valid_at), strict=True):
            yield Forecast(valid_at, name, float(mw), float(std_mw), now)
        yield from commitment(series, now, valid_at)


def commitment(series: Series, now: datetime, valid_at: datetime) -> Iterator[Forecast]:
    running = committed(series, valid_at)
    for unit in units():
        if unit.is_thermal:
            yield Forecast(valid_at, f"status:{unit.name}", float(unit.name in running), None, now)


def actuals(series: Series, since: datetime, now: datetime) -> Iterator[Forecast]:
    """Of the periods that have ended in between."""
    for period in range(series.period_at(since), series.period_at(now)):
        start = series.start + period * PERIOD
        for name, mw in zip(series.names, series.actual[period].tolist(), strict=True):
            yield Forecast(start, ACTUAL + name, mw, None, start + PERIOD)
