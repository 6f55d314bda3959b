"""A column that gives the time of day beside a date: as a clock time, an hour's number or a period's number."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta, tzinfo
from typing import Literal

from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.time_series.clock_changes import day_length
from scopf_daemon.formats.time_series.times import DASHES, DAY, HOUR
from scopf_daemon.formats.time_series.zones import without_zone
from scopf_daemon.grid.errors import InputError

Numbering = Literal["clock", "hhmm", "hours", "periods"]
Marks = Literal["start", "end"]

_NUMBER = re.compile(r"(he|hb|h|sp|p|q)? ?(\d{1,4})(?:\.0+)? ?([ab*x]?)", re.IGNORECASE)
_HOURS = re.compile(rf"(\d\d?[ab]?)\s*[-{DASHES}]\s*(\d\d?[ab]?)", re.IGNORECASE)
_OF_PERIODS = re.compile(r"period|settlement|interval|quarter|half|viertel|block|slot|\b(sp|isp|ptu|mtu|qh?)\b")
_OF_HOURS = re.compile(r"(?<!half)(?<!half )(?<!quarter )(hour|\bhr\b|\bh[eb]\b|heure|hora|\bstunde)")
_ENDING = re.compile(r"ending|(\b|hour|hr|time|interval|period)end(ed?)?(\b|time|date)|\b(he|bis|to|fin)\b")
_BEGINNING = re.compile(r"begin|start|anfang|\b(hb|von|from)\b")
_LENGTHS = tuple(timedelta(minutes=minutes) for minutes in (60, 30, 15, 5))


def marks_stated(heading: str) -> Marks | None:
    words = without_zone(heading)
    is_end, is_start = bool(_ENDING.search(words)), bool(_BEGINNING.search(words))
    return None if is_end == is_start else "end" if is_end else "start"


def is_of_hours(heading: str) -> bool:
    return bool(_OF_HOURS.search(without_zone(heading)))


def number_of(cell: str) -> int | None:
    return int(found[2]) if (found := _NUMBER.fullmatch(cell)) else None


def numbering(heading: str, cells: Collection[str], layout: Layout) -> Numbering:
    found = [number for cell in cells if (number := _NUMBER.fullmatch(cell))]
    if 2 * len(found) <= len(cells):
        return "clock"
    if any(len(number[2]) == 4 or int(number[2]) > 300 for number in found):
        return "hhmm"
    if is_of_hours(heading) or all((number[1] or "").lower().startswith("h") for number in found):
        return "hours"
    is_short = layout.period not in (None, HOUR) or any(int(number[2]) > 25 for number in found)
    return "periods" if is_short or _OF_PERIODS.search(without_zone(heading)) else "hours"


def marks_shown(heading: str, kind: Numbering, cells: Collection[str], clocks: Collection[timedelta]) -> Marks | None:
    """A day runs from 0:00 by its periods' starts, or up to 24:00 by their ends. `cells` are the times of day."""
    prefixes = {cell[:2].lower() for cell in cells}
    is_start, is_end = timedelta(0) in clocks or "hb" in prefixes, any(one >= DAY for one in clocks) or "he" in prefixes
    # Among a few clock times, 24:00 may be only the next midnight.
    if is_start == is_end or (kind != "hours" and not is_of_hours(heading) and min(clocks, default=DAY) > HOUR):
        return None
    return "end" if is_end else "start"


def is_british(zone: object) -> bool:
    """The settlement periods of Britain and Ireland are half hours. Elsewhere they are as often 15 or 60 minutes."""
    return str(zone) in ("Europe/London", "Europe/Belfast", "Europe/Dublin", "GB", "GB-Eire", "Eire")


def as_clock(cell: str, kind: Numbering) -> str:
    """Return the cell in a spelling that can follow a date."""
    if number := _NUMBER.fullmatch(cell):
        hour, minute = divmod(int(number[2]), 100) if kind == "hhmm" else (int(number[2]), 0)
        return f"{hour}:{minute:02}{number[3]}" if kind != "clock" else f"hour {cell}"
    if hours := _HOURS.fullmatch(cell):
        return f"{hours[1]}:00 - {hours[2]}:00"
    # A workbook holds 24:00 as a duration, or as the first day of its calendar.
    if duration := re.fullmatch(r"PT(\d{1,5})S", cell):
        minutes, second = divmod(int(duration[1]), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
    if first_day := re.fullmatch(r"1900-01-01T(0[01])(:.*)", cell):
        return f"{24 + int(first_day[1])}{first_day[2]}"
    return cell


def length_of_periods(heading: str, numbered: Iterable[tuple[datetime, int]], zone: tzinfo) -> timedelta:
    """Return the length that whole days of numbered periods show, or else that which the heading implies."""
    by_day = defaultdict[datetime, set[int]](set)
    for day, number in numbered:
        by_day[day].add(number)
    most, words = max(map(max, by_day.values())), without_zone(heading)
    for length in _LENGTHS:
        for day, numbers in by_day.items():
            count = day_length(day, zone) // length
            # 24 or 48 could be half a day of shorter periods, unless the next day follows.
            is_whole = 1 in by_day.get(day + DAY, ()) or (count > 50 and len(numbers) == count)
            if max(numbers) == count and is_whole and most <= 25 * HOUR // length:
                return length
    if re.search(r"quarter|viertel|\bqh\b", words):
        return HOUR / 4
    is_settled = re.search(r"settlement|\bsp\b", words) or ("period" in words and not 23 <= most <= 25)
    if most <= 50 and ("half" in words or (is_settled and is_british(zone))):
        return HOUR / 2
    raise InputError('is the number of a period whose length the file does not show; set period, as to "30m"')
