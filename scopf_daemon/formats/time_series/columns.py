"""What each column of a table of series holds."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.messages import did_you_mean, one_line, some_of
from scopf_daemon.formats.tables import REMARKS
from scopf_daemon.grid.errors import InputError

ACTUAL = "actual:"  # before the name of a series
VALUES = ("mw", "std_mw", "p10_mw", "p90_mw", "value", "actual_mw")
_TIMES = ("valid_at", "issued_at", "until", "time_of_day", "period_end", "resolution")
_IGNORE = "ignore"
_SPREADS = {"std:": "std_mw", "p10:": "p10_mw", "p90:": "p90_mw"}  # before the name of a series
_USUAL = {
    "valid_at": "valid ?at|(local ?|utc ?)?(date ?)?time(s|stamp)?( ?utc)?|date|datum( von)?|zeit(stempel)?|von|from"
    "|start( ?(date|time))?|(interval|period) ?start|mtu|",
    "period_end": "datum bis|bis|to|end( ?(date|time))?|(interval|period) ?end",
    "resolution": "resolution( ?code)?",
}
_TIME_OF_DAY = ("time", "zeit", "uhrzeit", "anfang")
_UNIT = re.compile(r"(?:[\[(]\s*([kmg]wh?)\s*[\])]|[ _]([kmg]wh?)$)", re.IGNORECASE)
_ZONES = {"utc": "UTC", "gmt": "UTC", "cet/cest": "CET", "eet/eest": "EET", "wet/west": "WET"}
_DATE = re.compile(r"\d{1,4}[./-]\d\d?[./-]\d")


class Value(NamedTuple):
    at: int
    column: str  # one of VALUES
    unit: str  # in lower case


@dataclass
class Columns:
    roles: dict[str, int] = field(default_factory=dict)  # those of _TIMES, and series
    values: dict[str, list[Value]] = field(default_factory=dict)  # by series; under "" if a column names that
    left_out: list[str] = field(default_factory=list)
    time_zone: str | None = None  # where the heading of the times states it
    is_own: bool = False  # our own long table, in which every row must hold a value


def is_header(cells: Sequence[str], layouts: Iterable[Layout]) -> bool:
    if len(cells) < 2 or not any(cells[1:]) or any(_DATE.match(cell) for cell in cells):
        return False
    mapped = [key for layout in layouts for key, role in layout.columns.items() if role == "valid_at"]
    named = [cell for at, cell in enumerate(cells) if cell or not at]
    return any(_usual(cell) == "valid_at" or any(_matches(key, cell) for key in mapped) for cell in named)


def fits(layout: Layout, header: Sequence[str]) -> bool:
    """The file has every column that the layout names."""
    return bool(layout.columns) and all(any(_matches(key, one) for one in header) for key in layout.columns)


def read_columns(header: Sequence[str], layout: Layout, knows: Callable[[str], bool]) -> Columns:
    meanings = [_mapped(heading, layout) for heading in header]
    is_mapped = any(meaning not in (None, _IGNORE, *_TIMES) for meaning in meanings)
    own = (*_TIMES, "series", *VALUES)
    for at, heading in enumerate(header):
        if meanings[at] is None and (name := re.sub(r"[ -]", "_", heading.lower())) in own and name not in meanings:
            meanings[at] = name
    for at, heading in enumerate(header):
        if meanings[at] is None and (role := _usual(heading)) and role not in meanings:
            meanings[at] = role
        elif meanings[at] is None and _bare(heading).lower() in _TIME_OF_DAY and "time_of_day" not in meanings:
            meanings[at] = "time_of_day"
    if "valid_at" not in meanings:
        raise InputError('there is no column of times; name it in forecasts.columns, as in "Stamp" = "valid_at"')
    columns, is_long = Columns(), "series" in meanings
    for at, (heading, meaning) in enumerate(zip(header, meanings, strict=True)):
        if meaning is None and not is_long:
            names = map(with_plain_prefix, (heading, _bare(heading)))
            meaning = next((name for name in names if knows(_series_of(name)[0])), None)
        if meaning is None and not is_mapped and heading.lower() not in REMARKS:
            raise InputError(_unknown(heading, is_long))
        if meaning is None or meaning == _IGNORE:
            columns.left_out.append(heading)
        elif meaning in (*_TIMES, "series"):
            if columns.roles.setdefault(meaning, at) != at:
                raise InputError(f"{header[columns.roles[meaning]]!r} and {heading!r} both stand for {meaning}")
        else:
            _add_value(columns, header, at, meaning, layout, is_long)
    _check_values(columns, is_long)
    columns.is_own = is_long and not is_mapped
    stated = re.search(r"[(_ ]([a-z/]+)\)?$", header[columns.roles["valid_at"]].lower())
    columns.time_zone = _ZONES.get(stated[1]) if stated else None
    return columns


def with_plain_prefix(series: str) -> str:
    return ACTUAL + series[len(ACTUAL) :] if series[: len(ACTUAL)].lower() == ACTUAL else series


def _add_value(columns: Columns, header: Sequence[str], at: int, meaning: str, layout: Layout, is_long: bool) -> None:
    if is_long != (meaning in VALUES):
        cause = f"stands for the series {meaning}, but another column names the series; map it to mw"
        raise InputError(f"{header[at]!r} {cause if is_long else 'needs a column that names the series'}")
    series, column = ("", meaning) if is_long else _series_of(meaning)
    values = columns.values.setdefault(series, [])
    if twin := next((value for value in values if value.column == column), None):
        raise InputError(f"{header[twin.at]!r} and {header[at]!r} both stand for {meaning}; set forecasts.columns")
    stated = _UNIT.search(header[at])
    unit = (stated[1] or stated[2]) if stated else "mw" if header[at].lower() in VALUES else layout.unit or "mw"
    values.append(Value(at, column, unit.lower()))


def _check_values(columns: Columns, is_long: bool) -> None:
    if not columns.values and not is_long:
        raise InputError(f"no column holds a series; set forecasts.columns for some of {some_of(columns.left_out)}")
    for series, values in columns.values.items() or [("", [])]:
        if not {"mw", "value", "actual_mw"} & {value.column for value in values}:
            raise InputError(f"{series} has a spread, but no value" if series else "mw is missing")


def _unknown(heading: str, is_long: bool) -> str:
    """Ignoring a misspelt std_mw would drop the uncertainty without a word."""
    shown = one_line(heading)[:80]
    if is_long:
        expected = "expected valid_at, series, mw, and optionally issued_at, until, " + ", ".join(VALUES[1:])
        return f"{shown!r} is unknown; {expected}, or a mapping in forecasts.columns{did_you_mean(shown, VALUES)}"
    return f'{shown!r} is not a series of the study; say what it holds in forecasts.columns, as in "{shown}" = "load"'


def _series_of(meaning: str) -> tuple[str, str]:
    prefix = meaning[:4].lower()
    return (meaning[4:], _SPREADS[prefix]) if prefix in _SPREADS else (meaning, "mw")


def _mapped(heading: str, layout: Layout) -> str | None:
    """The longest key counts. One for a forecast serves its actual too."""
    if key := max((key for key in layout.columns if _matches(key, heading)), key=len, default=None):
        return layout.columns[key]
    if heading.startswith(ACTUAL) and (series := _mapped(heading.removeprefix(ACTUAL), layout)):
        return series if series == _IGNORE else ACTUAL + series
    return None


def _matches(key: str, heading: str) -> bool:
    """In any letter case, and with or without what follows from the unit on."""
    return one_line(key).casefold() in (one_line(heading).casefold(), _bare(heading).casefold())


def _bare(heading: str) -> str:
    return one_line(re.sub(r"\s*[\[(].*", "", _UNIT.split(heading, maxsplit=1)[0]))


def _usual(heading: str) -> str | None:
    bare = _bare(heading).lower().replace("_", " ")
    if heading and not bare:
        return None
    return next((role for role, pattern in _USUAL.items() if re.fullmatch(pattern, bare)), None)
