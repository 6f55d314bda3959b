"""Forecasts, actuals and changes to the grid. A batch is read whole or refused whole."""

import csv
import io
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_settings import ForecastSettings
from scopf_daemon.formats.time_series.columns import ACTUAL as ACTUAL
from scopf_daemon.formats.time_series.records import Record, SeriesFile
from scopf_daemon.grid.errors import InputError

COLUMNS = ("valid_at", "series", "mw", "std_mw", "issued_at", "p10_mw", "p90_mw", "until")


@dataclass(frozen=True, slots=True)
class Forecast:
    valid_at: datetime
    series: str
    mw: float
    std_mw: float | None
    issued_at: datetime
    p10_mw: float | None = None
    p90_mw: float | None = None
    until: datetime | None = None  # after which what held before holds again

    def own_std_mw(self, p90_in_deviations: float = 1.2816) -> float:
        """NaN where the forecaster gives none."""
        if self.std_mw is None and self.p10_mw is not None and self.p90_mw is not None:
            return (self.p90_mw - self.p10_mw) / (2 * p90_in_deviations)
        return math.nan if self.std_mw is None else self.std_mw


# Says what a forecast applies to, or raises InputError with the reason why it applies to nothing.
Resolver = Callable[[Forecast], Hashable]
Receipt = Callable[[str, datetime], datetime]  # stands in for a missing issued_at, given the series and valid_at


def parse_forecasts(content: bytes, origin: str, received_at: datetime | Receipt, resolve: Resolver) -> list[Forecast]:
    """With no study, so with no mappings. `origin` names the content in messages."""
    records = SeriesFile(File(origin, content), ForecastSettings(), bool)
    return collect_forecasts(records, origin, received_at, resolve)


def collect_forecasts(
    records: Iterable[Record],
    origin: str,
    received_at: datetime | Receipt,
    resolve: Resolver,
    as_actuals: bool = False,
    spread: Callable[[Forecast], Iterable[Forecast]] = lambda row: (row,),
) -> list[Forecast]:
    """With `as_actuals`, mw is an actual, unless the row has a column actual_mw."""
    receipt = (lambda *_: received_at) if isinstance(received_at, datetime) else received_at
    seen: dict[Hashable, tuple[str, Forecast]] = {}
    for record in records:
        if as_actuals and not record.may_be_actual_only:
            record = record._replace(series=ACTUAL + record.series.removeprefix(ACTUAL))
        try:
            for forecast in (part for whole in _forecasts(record, receipt) for part in spread(whole)):
                key = (resolve(forecast), forecast.series.startswith(ACTUAL), forecast.valid_at, forecast.issued_at)
                first_place, first = seen.setdefault(key, (record.place, forecast))
                if first is not forecast and replace(first, series=forecast.series) != forecast:
                    raise InputError(f"contradicts {first_place}, which has the same series, valid_at and issued_at")
        except InputError as error:
            raise InputError(f"{origin}, {record.place}: {error}") from None
    if not seen:
        raise InputError(f"{origin}: holds no forecasts")
    return [forecast for _, forecast in seen.values()]


def format_forecasts(forecasts: Iterable[Forecast]) -> str:
    """CSV that reads back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for row in forecasts:
        times = [time and format_time(time) for time in (row.valid_at, row.issued_at, row.until)]
        writer.writerow((times[0], row.series, row.mw, row.std_mw, times[1], row.p10_mw, row.p90_mw, times[2]))
    return text.getvalue()


@lru_cache(maxsize=4096)
def format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _forecasts(record: Record, receipt: Receipt) -> Iterator[Forecast]:
    """A row's value, and its actual if it has one."""
    _, series, valid_at, issued_at, until, numbers, may_be_actual_only = record
    mw = numbers.get("mw", numbers.get("value"))
    std_mw, p10_mw, p90_mw = (numbers.get(name) for name in ("std_mw", "p10_mw", "p90_mw"))
    if mw is None and (not may_be_actual_only or set(numbers) - {"actual_mw"}):  # history has gaps
        raise InputError("mw is empty")
    if "mw" in numbers and "value" in numbers:
        raise InputError("has both mw and value, which mean the same")
    if std_mw is not None and std_mw < 0:
        raise InputError(f"std_mw {std_mw:g} is negative")
    if (p10_mw is None) != (p90_mw is None) or (p10_mw or 0) > (p90_mw or 0):
        raise InputError("p10_mw and p90_mw go together, and p10_mw is the lower one")
    if mw is not None and p10_mw is not None and p90_mw is not None:
        leeway = p90_mw - p10_mw + 0.05 * abs(mw) + 1  # a skewed forecast's mean can lie outside them
        if not p10_mw - leeway <= mw <= p90_mw + leeway:
            raise InputError(f"mw {mw:g} is far from p10_mw {p10_mw:g} and p90_mw {p90_mw:g}")
    if until is not None and until <= valid_at:
        raise InputError("until is not after valid_at")
    if mw is not None:
        yield Forecast(valid_at, series, mw, std_mw, issued_at or receipt(series, valid_at), p10_mw, p90_mw, until)
    if "actual_mw" in numbers:
        series = ACTUAL + series.removeprefix(ACTUAL)
        yield Forecast(valid_at, series, numbers["actual_mw"], None, receipt(series, valid_at))


def parse_time(column: str, cell: str) -> datetime:
    try:
        time = datetime.fromisoformat(re.sub(r" ?(UTC|Z)$", "Z", cell.upper()))
        if time.tzinfo is not None:
            return time.astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(f"{column} {cell[:60]!r} is not an ISO 8601 time such as 2026-07-05T12:00:00Z") from None
    raise InputError(f"{column} {cell!r} has no time zone; add Z or an offset, as in 2026-07-05T14:00:00+02:00")
