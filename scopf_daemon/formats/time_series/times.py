"""Dates and times as people write them. Nothing is guessed: what the file leaves open, a setting must settle."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple

from scopf_daemon.formats.forecast_settings import DateOrder
from scopf_daemon.grid.errors import InputError

Dash = Literal["range", "offset", "either"]  # What the dash in 10:00-11:00 stands for.

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
_HOURS_WEST = {hours * HOUR for hours in (*range(11), 2.5, 3.5)}  # Where there are grids.
_MONTHS = "jan|feb|mar,mär,mrz|apr|may,mai|jun|jul|aug|sep|oct,okt|nov|dec,dez"
_MONTH_OF = {name: number for number, names in enumerate(_MONTHS.split("|"), 1) for name in names.split(",")}
_NUMERIC = re.compile(r"(\d{1,4})([./-]) ?(\d\d?)\2 ?(\d{1,4})(?!\d)\.?")
_COMPACT = re.compile(r"((?:19|20)\d\d)()(\d\d)(\d\d)(?=(?:\d\d){0,3}(?!\d))")
_NAMED = (
    re.compile(r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[ -]?(?P<month>[a-zä]{3,})[.,]?[ -]?(?P<year>\d{4}|\d\d)", re.I),
    re.compile(r"(?P<month>[a-zä]{3,})\.? (?P<day>\d\d?)(?:st|nd|rd|th)?,? (?P<year>\d{4})", re.I),
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?P<pass>[ab](?=:))?(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|h(?![a-z]))?"
    r" ?(?:(?P<half>[ap])\.?m\.?(?![a-z]))? ?(?P<mark>[ab*x](?![a-z])|dst\b|uhr\b)? ?(?P<zone>[a-z(\[+-].*)?",
    re.IGNORECASE,
)
# ERCOT's "DST" marks the second pass, against the sense of the word, so the order of the rows decides there.
_FOLDS = {"a": 0, "b": 1, "*": 1, "x": 1}
_COMPACT_CLOCK = re.compile(r"^(\d\d)(\d\d)(\d\d)?(?![\d:])")
_UNIX = re.compile(r"(1\d{9})(\d{3})?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_SLASHED = re.compile(r"\s*(\d\d?)([/-])(\d\d?)\2\d{2,4}\b")
_HYPHENS = str.maketrans("\N{MINUS SIGN}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "---")
DASHES = "\N{FIGURE DASH}\N{EN DASH}\N{EM DASH}\N{HORIZONTAL BAR}~\N{FULLWIDTH TILDE}\N{WAVE DASH}"
_DASHED_DATE = re.compile(rf"(?<![\d:])(\d{{1,4}})[{DASHES}](\d\d?)[{DASHES}](\d{{1,4}})")
_RANGE = re.compile(
    rf" (?:-+|to|bis|à) | ?[{DASHES}] ?|(?<=:\d\d)- |(?<=[z\d])/(?=\d{{4}}-\d\d-|\d\d?:\d\d)"
    r"|(?:(?<=:\d\d)|(?<=[\d ][ap]m)|(?<=\d[z)])) ?-"
    r"(?=\d{1,4}[./-]\d\d?[./-]\d|\d\d?[ab]:|\d\d?:\d\d(?::\d\d| ?[ap]m|z))",
    re.IGNORECASE,
)
_TIGHT = re.compile(
    r"(?<![\d:+])(?P<hour>\d\d?)[ab]?(?P<colon>:)?(?P<minute>\d\d)(?(colon)(?P<second>:\d\d(?:\.\d+)?)?)"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?P<dash> ?-)(?P<end>\d\d?)(?P<end_minute>(?(colon)(?::\d\d)?|\d\d))(?=$|[ (+])",
    re.IGNORECASE,
)
_HALF = re.compile(r"[\d ][ap]\.?m\b", re.IGNORECASE)
_DURATION = re.compile(r"P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?")
_SPELLED_DURATION = re.compile(r"(\d{1,4}) ?-?(?:(m|mins?|minutes?)|h|hours?)", re.IGNORECASE)


class Stamp(NamedTuple):
    """A time as it is written."""

    day: datetime
    clock: timedelta  # Up to 25 hours.
    zone: str = ""
    fold: int | None = None  # Which pass through a doubled hour it is marked as.

    @property
    def wall(self) -> datetime:
        return self.day + self.clock


def order_shown(cells: Iterable[str]) -> DateOrder | None:
    """A number over 12 can only be the day."""
    dates = [(int(date[1]), int(date[3])) for cell in set(cells) if (date := _SLASHED.match(cell))]
    day_first, month_first = (any(date[at] > 12 for date in dates) for at in (0, 1))
    return None if day_first == month_first else "day_first" if day_first else "month_first"


def dash_shown(cells: Iterable[str], zone: tzinfo | None, is_beside_date: bool = False) -> Dash:
    """Down a column, the ends of ranges move with their starts, while offsets stay. `zone` is that of local times."""
    found = [tight for cell in set(cells) if (tight := _TIGHT.search(_tidy(cell)))]
    pairs = set(map(_as_range, found))
    starts, ends = {start for start, _ in pairs}, {end for _, end in pairs}
    lengths = {(end - start) % DAY for start, end in pairs}
    own = {zone.utcoffset(datetime(2025, month, 15)) for month in (1, 7)} if zone else set()
    # Programs write an offset after ISO's T, after seconds or after a space.
    is_formal = all(
        one.string[: one.start()].endswith(("T", "t")) or one["second"] or one["dash"] != "-" for one in found
    )
    offset: Dash = "either" if is_beside_date and not is_formal else "offset"
    if any(end > start and end not in _HOURS_WEST and -end not in own for start, end in pairs):
        if is_formal and len(ends) == 1 < len(pairs):  # An unlikely offset stays the same, or periods end together.
            return "offset" if max(starts) >= min(ends) else "either"
        return "range"
    if len(pairs) > 1:
        if max(ends) - min(ends) <= HOUR and len(ends) < 3:  # These may be a zone's two seasons.
            if len(ends) < len(pairs):
                return "offset"
            return "range" if min(ends) in starts or (not is_formal and max(lengths) <= HOUR) else offset
        is_chain = len(ends - starts) <= 1 and max(lengths) <= 6 * HOUR
        if len(lengths) == 1 or is_chain or (len(ends) >= len(pairs) - 1 > 1 and max(lengths) <= 2 * HOUR):
            return "range"
    if is_formal or all(end <= start and (end or start < 18 * HOUR) for start, end in pairs):
        return offset
    if len(pairs) > 1:
        return "either"
    could_be_offset = not own or -min(ends) in own
    if min(lengths) > HOUR:
        return offset if could_be_offset else "either"
    return "either" if could_be_offset else "range"


@lru_cache(maxsize=4096)
def read_span(cell: str, order: DateOrder | None, dash: Dash = "offset") -> tuple[Stamp, Stamp | None]:
    """A time, or the start and the end of a range."""
    text = _tidy(cell)
    if dash != "offset" and not _RANGE.search(text) and (tight := _TIGHT.search(text)):
        if dash == "either":
            raise InputError("could be a range or a time with an offset; put spaces round a range's dash, or write T")
        text = f"{text[: tight.start('dash')]} - {text[tight.end('dash') :]}"
    first, *others = _RANGE.split(text, maxsplit=1)
    start = _read(first, order)
    if not others:
        return start, None
    if _HALF.search(others[0]) and not _HALF.search(first):
        raise InputError("has AM or PM at its end only")
    end = read_end(start, others[0], order)
    if _HALF.search(first) and not _HALF.search(others[0]) and not is_dated(others[0]):
        end = end._replace(day=start.day, clock=_next_on_the_dial(start.clock, end.clock))
    return start._replace(zone=start.zone or end.zone), end


def read_end(start: Stamp, cell: str, order: DateOrder | None) -> Stamp:
    """The end of a period, which need not repeat the date."""
    text = _tidy(cell)
    if is_dated(text):
        return _read(text, order)
    end = _read(f"{start.day.date()} {text}", order)
    # A period at a clock change can end on the clock up to an hour before it starts.
    is_overnight = end.clock < start.clock - HOUR or not end.clock
    return end._replace(day=end.day + DAY * is_overnight)


def is_dated(cell: str) -> bool:
    text = _WEEKDAY.sub("", _tidy(cell))
    return any(form.match(text) for form in (_NUMERIC, _COMPACT, *_NAMED)) or bool(_UNIX.fullmatch(text))


def is_date_only(cell: str) -> bool:
    """Spreadsheets and databases give a date a time of 0:00."""
    try:
        start, end = read_span(cell, "day_first" if order_shown([cell]) == "day_first" else "month_first")
    except InputError:
        return False
    return not start.clock and end is None


def read_duration(cell: str) -> timedelta:
    if (parts := _DURATION.fullmatch(cell.upper())) and 0 < sum(numbers := [int(n or 0) for n in parts.groups()]) < 1e6:
        return timedelta(days=numbers[0], hours=numbers[1], minutes=numbers[2], seconds=numbers[3])
    if (spelled := _SPELLED_DURATION.fullmatch(cell)) and int(spelled[1]):
        return int(spelled[1]) * (HOUR / 60 if spelled[2] else HOUR)
    raise InputError(f"{cell[:60]!r} is not a resolution such as PT15M")


def _as_range(tight: re.Match[str]) -> tuple[timedelta, timedelta]:
    """Return the clock times on both sides of the dash."""
    start = timedelta(hours=int(tight["hour"]), minutes=int(tight["minute"]))
    end = timedelta(hours=int(tight["end"]), minutes=int(tight["end_minute"].lstrip(":") or 0))
    if not tight["half"]:
        return start, end
    start = start % (DAY / 2) + DAY / 2 * (tight["half"].lower() == "p")
    # An offset's hour has two digits, so "1:00 PM-2:00" ends at 14:00.
    return start, _next_on_the_dial(start, end) if len(tight["end"]) == 1 else end


def _next_on_the_dial(start: timedelta, end: timedelta) -> timedelta:
    """An end with no AM or PM is the next time that a clock of twelve hours shows it."""
    return start + ((end - start) % (DAY / 2) or DAY / 2)


def _tidy(cell: str) -> str:
    text = " ".join(cell[:200].split())
    return text if text.isascii() else _DASHED_DATE.sub(r"\1-\2-\3", text.translate(_HYPHENS))


def _read(text: str, order: DateOrder | None) -> Stamp:
    if unix := _UNIX.fullmatch(text):
        days, clock = divmod(timedelta(seconds=int(unix[1]), milliseconds=int(unix[2] or 0)), DAY)
        return Stamp(datetime(1970, 1, 1) + days * DAY, clock, "Z")
    try:
        day, rest = _date(_WEEKDAY.sub("", text), order)
        if not datetime(1, 1, 3) < day < datetime(9999, 12, 29) and (day.year == 1 or re.search("[+-]|2[45]:", rest)):
            raise ValueError
        return _on(day, rest) if rest else Stamp(day, timedelta(0))
    except InputError:
        raise
    except (ValueError, OverflowError, KeyError):
        raise InputError("is not a date and time such as 2026-07-05T12:00:00Z") from None


def _on(day: datetime, rest: str) -> Stamp:
    text = _COMPACT_CLOCK.sub(lambda found: ":".join(filter(None, found.groups())), rest.lstrip(" ,Tt_:"))
    if (clock := _CLOCK.fullmatch(text)) is None:
        raise ValueError
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second, zone = float((clock["second"] or "0").replace(",", ".")), clock["zone"] or ""
    if (hour, minute, second) > ((12, 59, 60) if clock["half"] else (25, 0, 0)) or minute > 59 or second >= 60:
        raise ValueError
    if not clock["minute"] and zone.startswith("-") and rest[0] not in "Tt":  # as in "10-11"
        raise ValueError
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    fold = _FOLDS.get((clock["pass"] or clock["mark"] or "").lower())
    return Stamp(day, timedelta(hours=hour, minutes=minute, seconds=second), zone, fold)


def _date(text: str, order: DateOrder | None) -> tuple[datetime, str]:
    """The date that the text starts with, and what follows."""
    if found := _NUMERIC.match(text) or _COMPACT.match(text):
        if len(found[1]) == 4:
            return datetime(int(found[1]), int(found[3]), int(found[4])), text[found.end() :]
        day, month, year = int(found[1]), int(found[3]), int(found[4])
        if len(found[4]) not in (2, 4):
            raise ValueError
        if found[2] != "." and order is None and day != month:
            raise InputError('could be day first or month first; set date_order to "day_first" or "month_first"')
        if found[2] != "." and order == "month_first":
            day, month = month, day
    elif found := _NAMED[0].match(text) or _NAMED[1].match(text):
        year, month, day = int(found["year"]), _MONTH_OF[found["month"][:3].lower()], int(found["day"])
    else:
        raise ValueError
    return datetime(year + 2000 * (year < 100), month, day), text[found.end() :]
