"""Dates and times as people write them. Nothing is guessed: what the file leaves open, a setting must settle."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise

from scopf_daemon.formats.forecast_settings import DateOrder
from scopf_daemon.grid.errors import InputError

_MONTHS = "jan|feb|mar,mär,mrz|apr|may,mai|jun|jul|aug|sep|oct,okt|nov|dec,dez"
_MONTH_OF = {name: number for number, names in enumerate(_MONTHS.split("|"), 1) for name in names.split(",")}
_HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_HOURS_EAST |= {"mez": 1, "mesz": 2}
_CLOCK = re.compile(
    r"(?:^|[\s,t]+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*\(?(?P<zone>[a-z]{1,4})?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?\)?$"
)
_NUMERIC = re.compile(r"(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_DAY_THEN_MONTH = re.compile(
    r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[ -]?(?P<month>[a-zä]{3,})[.,]?[ -]?(?P<year>\d{4}|\d\d)"
)
_MONTH_THEN_DAY = re.compile(r"(?P<month>[a-zä]{3,})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_SLASHED = re.compile(r"\s*(\d\d?)([/-])(\d\d?)\2\d{2,4}\b")
_RANGE = re.compile(r"\s+[-\N{EN DASH}]\s+|(?<=[Zz\d])/(?=\d{4}-\d\d-)")
_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?")
_DAY = timedelta(days=1)


def order_shown(cells: Iterable[str]) -> DateOrder | None:
    """A number over 12 can only be the day."""
    dates = [(int(date[1]), int(date[3])) for cell in set(cells) if (date := _SLASHED.match(cell))]
    day_first, month_first = (any(date[at] > 12 for date in dates) for at in (0, 1))
    return None if day_first == month_first else "day_first" if day_first else "month_first"


@lru_cache(maxsize=4096)
def read_span(cell: str, order: DateOrder | None) -> tuple[datetime, datetime | None]:
    """A time, or the start and the end of a range. They have a zone only where the cell states one."""
    first, *others = _RANGE.split(cell, maxsplit=1)
    start = _read(first, order)
    if not others:
        return start, None
    if is_clock := _CLOCK.match(others[0].lower()):
        others = [f"{start.date()} {others[0]}"]
    end = _read(others[0], order)
    return start, end + _DAY * bool(is_clock and end.replace(tzinfo=None) < start.replace(tzinfo=None))


def read_duration(cell: str) -> timedelta:
    if (parts := _DURATION.fullmatch(cell.upper())) and 0 < sum(numbers := [int(n or 0) for n in parts.groups()]) < 1e6:
        return timedelta(days=numbers[0], hours=numbers[1], minutes=numbers[2], seconds=numbers[3])
    raise InputError(f"{cell[:60]!r} is not a resolution such as PT15M")


def _read(text: str, order: DateOrder | None) -> datetime:
    try:
        try:
            time = datetime.fromisoformat(text.upper())
        except ValueError:
            time = _spelled(_WEEKDAY.sub("", " ".join(text.lower().split())), order)
        if time.tzinfo is not None:
            time.astimezone(UTC)
    except InputError:
        raise
    except (ValueError, OverflowError, KeyError):
        raise InputError("is not a date and time such as 2026-07-05T12:00:00Z") from None
    return time


def _spelled(text: str, order: DateOrder | None) -> datetime:
    if (clock := _CLOCK.search(text)) is None:
        return _date(text, order)
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), float((clock["second"] or "0").replace(",", "."))
    if (hour, minute, second) > ((12, 59, 60) if clock["half"] else (24, 0, 0)) or minute > 59 or second >= 60:
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    time = _date(text[: clock.start()], order) + timedelta(hours=hour, minutes=minute, seconds=second)
    if not clock["zone"] and not clock["sign"]:
        return time
    east = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    east = timedelta(hours=_HOURS_EAST[clock["zone"] or "z"]) + (-east if clock["sign"] == "-" else east)
    return time.replace(tzinfo=timezone(east))


def _date(text: str, order: DateOrder | None) -> datetime:
    if named := _DAY_THEN_MONTH.fullmatch(text) or _MONTH_THEN_DAY.fullmatch(text):
        year, month, day = int(named["year"]), _MONTH_OF[named["month"][:3]], int(named["day"])
    elif (numeric := _NUMERIC.fullmatch(text)) is None:
        raise ValueError
    elif len(numeric[1]) == 4:
        year, month, day = int(numeric[1]), int(numeric[3]), int(numeric[4])
    else:
        day, month, year = int(numeric[1]), int(numeric[3]), int(numeric[4])
        if len(numeric[4]) not in (2, 4):
            raise ValueError
        if numeric[2] != "." and order is None and day != month:
            raise InputError('could be day first or month first; set date_order to "day_first" or "month_first"')
        if numeric[2] != "." and order == "month_first":
            day, month = month, day
    return datetime(year + 2000 * (year < 100), month, day)


def is_skipped(local: datetime, zone: tzinfo) -> bool:
    return _fold_gap(local, zone) < timedelta(0)


def is_doubled(local: datetime, zone: tzinfo) -> bool:
    return _fold_gap(local, zone) > timedelta(0)


def in_utc(time: datetime, zone: tzinfo, fold: int = 0) -> datetime:
    return (time if time.tzinfo else time.replace(tzinfo=zone, fold=fold)).astimezone(UTC)


def _fold_gap(local: datetime, zone: tzinfo) -> timedelta:
    return in_utc(local, zone, 1) - in_utc(local, zone, 0)


def folds(times: Sequence[datetime], zone: tzinfo) -> dict[int, int | None]:
    """For one series' local times in the file's order: which pass through a doubled hour each one in it means.

    By position in the list; None where the order does not tell.
    """
    rising = sum((b > a) - (b < a) for a, b in pairwise(times)) >= 0
    doubled = [at for at in range(len(times))[:: 1 if rising else -1] if is_doubled(times[at], zone)]
    found: dict[int, int | None] = {}
    for day in {times[at].date() for at in doubled}:
        rows = [at for at in doubled if times[at].date() == day]
        hour = [times[at] for at in rows]
        turn = next((n for n in range(1, len(hour)) if hour[n] < hour[n - 1]), None)
        if turn is not None and all(a < b for part in (hour[:turn], hour[turn:]) for a, b in pairwise(part)):
            found |= {at: int(n >= turn) for n, at in enumerate(rows)}
        elif set(Counter(hour).values()) == {2}:
            found |= {at: hour[:n].count(hour[n]) for n, at in enumerate(rows)}
        else:  # the file starts or ends within the hour, or else it leaves a pass out
            leads_in, leads_out = min(times) < min(hour), max(times) > max(hour)
            is_plain = leads_in != leads_out and len(set(hour)) == len(hour)
            found |= dict.fromkeys(rows, int(leads_out) if is_plain else None)
    return found


def period_length(start: datetime, end: datetime, instant: datetime, zone: tzinfo, usual: timedelta) -> timedelta:
    """Exports label the periods at a clock change either by the clock that shows, or by the old one running on."""
    elapsed = [length for fold in (0, 1) if (length := in_utc(end, zone, fold) - instant) > timedelta(0)]
    # SMARD gives the hour before the skipped one an end on the day before.
    on_the_clock = (end.replace(tzinfo=None) - start.replace(tzinfo=None)) % _DAY
    if usual < _DAY and usual in (*elapsed, on_the_clock):
        return usual
    if not elapsed:
        raise InputError("the period does not end after it starts")
    return min(elapsed)
