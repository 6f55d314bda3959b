"""Forecasts, actuals and changes to the grid. A batch is read whole or refused whole."""

import csv
import io
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache

from scopf_daemon.formats.time_series.entsoe import PROCESS_RANKS
from scopf_daemon.formats.time_series.headings import ACTUAL as ACTUAL
from scopf_daemon.formats.time_series.record import Notice, Record
from scopf_daemon.formats.time_series.series_file import SeriesFile
from scopf_daemon.grid.errors import InputError

COLUMNS = ("valid_at", "series", "mw", "std_mw", "issued_at", "p10_mw", "p90_mw", "until")
_OF_NOTICES = ("status:", "pmax:")
_FURTHER_COLUMNS = ("period_end", "process_type", "notice_id", "notice_revision")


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
    period_end: datetime | None = None  # up to which it replaces older issues
    process_type: str = ""  # ENTSO-E's code
    notice: Notice | None = None  # the outage document that it is of

    @property
    def process_rank(self) -> int:
        """Of two forecasts that have one, the higher counts whatever their times of issue. 0 for none."""
        return PROCESS_RANKS.get(self.process_type, 0)

    @property
    def is_cancellation(self) -> bool:
        """A notice that reports its element in service only withdraws its earlier revisions."""
        return self.notice is not None and self.mw == 1 and self.series.startswith("status:")

    def own_std_mw(self, p90_in_deviations: float = 1.2816) -> float:
        """NaN where the forecaster gives none."""
        if self.std_mw is None and self.p10_mw is not None and self.p90_mw is not None:
            return (self.p90_mw - self.p10_mw) / (2 * p90_in_deviations)
        return math.nan if self.std_mw is None else self.std_mw


# Says what a forecast applies to, or raises InputError with the reason why it applies to nothing.
Resolver = Callable[[Forecast], Hashable]
Receipt = Callable[[str, datetime], datetime]  # stands in for a missing issued_at, given the series and valid_at


def collect_forecasts(
    file: SeriesFile,
    received_at: datetime | Receipt,
    resolve: Resolver,
    as_actuals: bool = False,
    prepare: Callable[[Forecast, Record], Iterable[Forecast]] = lambda row, _: (row,),
) -> list[Forecast]:
    """With `as_actuals`, mw is an actual, unless the row has a column actual_mw. `prepare` may split or drop a row."""
    receipt = (lambda *_: received_at) if isinstance(received_at, datetime) else received_at
    seen: dict[Hashable, tuple[Record, Forecast]] = {}
    for record in file:
        if as_actuals and not record.may_be_actual_only:
            record = record._replace(series=ACTUAL + record.series.removeprefix(ACTUAL))
        try:
            for forecast in (part for whole in _forecasts(record, receipt) for part in prepare(whole, record)):
                key = (resolve(forecast), forecast.series.startswith(ACTUAL), forecast.valid_at, forecast.issued_at)
                earlier, first = seen.setdefault((*key, forecast.process_type, forecast.notice), (record, forecast))
                if (
                    first is not forecast
                    and replace(forecast, series=first.series, period_end=first.period_end) != first
                ):
                    raise _contradiction(earlier, record)
        except InputError as error:
            raise InputError(f"{record.origin}, {record.place}: {error}") from None
    if not seen:
        raise InputError(". ".join((f"{file.name}: holds no forecasts", *file.notes)))
    return [forecast for _, forecast in seen.values()]


def format_forecasts(forecasts: Iterable[Forecast]) -> str:
    """CSV in our own form, which `read_stored_batch` reads back exactly."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    rows = list(forecasts)
    has_further = any(row.period_end or row.process_type or row.notice for row in rows)
    writer.writerow(COLUMNS + _FURTHER_COLUMNS * has_further)
    for row in rows:
        times = [time and format_time(time) for time in (row.valid_at, row.issued_at, row.until, row.period_end)]
        cells = (times[0], row.series, row.mw, row.std_mw, times[1], row.p10_mw, row.p90_mw, times[2])
        writer.writerow(cells + (times[3], row.process_type, *(row.notice or ("", ""))) * has_further)
    return text.getvalue()


@lru_cache(maxsize=4096)
def format_time(time: datetime) -> str:
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def _contradiction(first: Record, second: Record) -> InputError:
    place = first.place if first.origin == second.origin else f"{first.origin}, {first.place}"
    cause = f"contradicts {place}, which has the same series, valid_at and issued_at"
    if first.period_end and second.period_end and first.period_end != second.period_end:
        lengths = (f"{(end - first.valid_at).total_seconds() / 60:g}" for end in (first.period_end, second.period_end))
        cause += f"; the file has two resolutions, {' and '.join(lengths)} minutes, so choose one with forecasts.where"
    return InputError(cause)


def _forecasts(record: Record, receipt: Receipt) -> Iterator[Forecast]:
    """A row's value, and its actual if it has one."""
    series, valid_at, until, numbers = record.series, record.valid_at, record.until, record.numbers
    mw = numbers.get("mw", numbers.get("value"))
    std_mw, p10_mw, p90_mw = (numbers.get(name) for name in ("std_mw", "p10_mw", "p90_mw"))
    if mw is None and (not record.may_be_actual_only or set(numbers) - {"actual_mw"}):  # history has gaps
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
    if record.notice and (until is None or not series.startswith(_OF_NOTICES)):
        raise InputError(
            f"a row with a notice_id needs an until, and a series that starts with {' or '.join(_OF_NOTICES)}"
        )
    if mw is not None:
        issue = (None, "") if series.startswith(ACTUAL) else (record.period_end, record.process_type)
        issued_at = record.issued_at or receipt(series, valid_at)
        yield Forecast(valid_at, series, mw, std_mw, issued_at, p10_mw, p90_mw, until, *issue, record.notice)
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
