"""What each column of a table of series holds."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from typing import NamedTuple

from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.messages import did_you_mean, one_line, some_of
from scopf_daemon.formats.tables import REMARKS, Table
from scopf_daemon.formats.time_series.day_times import is_british
from scopf_daemon.formats.time_series.headings import ACTUAL, MW, Unit, bare, qualified, read_unit, unit_stated
from scopf_daemon.formats.time_series.json_table import NotText
from scopf_daemon.formats.time_series.roles import assign_usual_roles, names_times
from scopf_daemon.formats.time_series.zones import without_zone
from scopf_daemon.grid.errors import InputError

VALUES = ("mw", "std_mw", "p10_mw", "p90_mw", "value", "actual_mw")
IGNORE = "ignore"
_OF_DOCUMENTS = ("process_type", "notice_id", "notice_revision")
_OWN_ROLES = ("valid_at", "issued_at", "until", "time_of_day", "period_end", "resolution", *_OF_DOCUMENTS)
_ROLES = (*_OWN_ROLES, "time_zone", "dst_flag", "unit")
_SPREADS = {"std:": "std_mw", "p10:": "p10_mw", "p90:": "p90_mw"}  # before the name of a series
_DATE = re.compile(r"\d{1,4}[./-]\d\d?[./-]\d")
_SAMPLE_SIZE = 50


class StudyNames(NamedTuple):
    """What a reader may ask about the study's series. The default stands for no study."""

    knows: Callable[[str], bool] = bool
    is_spelled_so: Callable[[str], bool] = bool  # Letter case counts.
    usual_mw: Callable[[str], tuple[float, float] | None] = lambda series: None  # Its value, and its size.
    is_total_load: Callable[[str], bool] = lambda series: False  # Of the grid or an area.


class Source(NamedTuple):
    """A table of series, with what its format says about it."""

    table: Table
    outer: Collection[str] = ()  # The headings that are of the objects around JSON's entries.
    is_standard: bool = False  # Its format defines what each heading means.
    settings: Layout | None = None  # Those that its format fixes.


class Value(NamedTuple):
    at: int
    column: str  # one of VALUES
    unit: Unit | None  # as the heading states it


@dataclass
class Columns:
    roles: dict[str, int] = field(default_factory=dict)  # those of _ROLES
    names: list[int] = field(default_factory=list)  # those that together name a row's series
    parts: list[int] = field(default_factory=list)  # those over which rows are added up
    wanted: dict[int, Collection[str]] = field(default_factory=dict)  # the cells that a row must have
    values: dict[str, list[Value]] = field(default_factory=dict)  # by series; under "" if a column names that
    left_out: list[int] = field(default_factory=list)
    is_own: bool = False  # our own long table, in which every row must hold a value

    @property
    def keys(self) -> list[int]:
        return [*self.names, *self.parts, *self.wanted]


def is_header(cells: Sequence[str], layouts: Iterable[Layout]) -> bool:
    if len(cells) < 2 or not any(cells[1:]) or any(_DATE.match(cell) for cell in cells):
        return False
    # A title may have a row such as "Time zone, UTC".
    return has_times([cells[0], *(cell for cell in cells[1:] if cell not in ("", "utc", "gmt"))], layouts)


def has_times(header: Iterable[str], layouts: Iterable[Layout]) -> bool:
    mapped = [key for layout in layouts for key, role in layout.columns.items() if role == "valid_at"]
    return any(names_times(cell) or any(_matches(key, cell) for key in mapped) for cell in header)


def fits(layout: Layout, header: Sequence[str]) -> bool:
    """The file has every column that the layout names."""
    return bool(layout.columns) and all(any(_matches(key, one) for one in header) for key in layout.columns)


def read_columns(source: Source, layout: Layout, study: StudyNames) -> Columns:
    header, columns = source.table.header, Columns()
    meanings = [_mapped(heading, layout) for heading in header]
    mapped = [meaning for meaning in meanings if meaning and meaning not in (IGNORE, *_ROLES)]
    is_long = "series" in meanings or any(
        a.lower() == "series" and not b for a, b in zip(header, meanings, strict=True)
    )
    own = (*_OWN_ROLES, "series", *VALUES) if is_long or not mapped else _OWN_ROLES
    for at, heading in enumerate(header):
        name = re.sub(r"[ -]", "_", heading.lower())
        if (plain := without_zone(heading).replace(" ", "_")) in _OWN_ROLES:
            name = plain
        elif (
            is_long
            and not meanings[at]
            and bare(heading).lower() == "value"
            and not qualified("", heading, bool(mapped))
        ):
            name = "value"
        is_of_the_whole = heading in source.outer and name in ("until", "period_end", *VALUES)
        if meanings[at] is None and name in own and name not in meanings and not is_of_the_whole:
            meanings[at] = name
        if cells := next((cells for key, cells in layout.where.items() if _matches(key, heading)), None):
            columns.wanted[at] = {cell.casefold() for cell in ([cells] if isinstance(cells, str) else cells)}
        if any(_matches(key, heading) for key in layout.sum_over):
            columns.parts.append(at)
    sample = cache(lambda at: _sample(source.table, at))
    assign_usual_roles(header, meanings, sample, source.outer, is_british(layout.time_zone))
    for at, (heading, meaning) in enumerate(zip(header, meanings, strict=True)):
        if meaning is None and at in columns.keys:
            continue
        if meaning is None and (heading in source.outer or _is_flag(source, at)):
            meaning = IGNORE
        if meaning is None and not is_long:
            meaning = _named_series(heading, study, () if source.is_standard else mapped)
        if meaning is None and not mapped and heading.lower() not in REMARKS:
            raise InputError(_unknown(heading, is_long))
        if meaning is None or meaning == IGNORE:
            columns.left_out.append(at)
        elif meaning == "series":
            columns.names.append(at)
        elif meaning in _ROLES:
            if columns.roles.setdefault(meaning, at) != at:
                raise InputError(f"{header[columns.roles[meaning]]!r} and {heading!r} both stand for {meaning}")
        else:
            _add_value(columns, source.table, at, meaning, is_long)
    _check_values(columns, header, is_long)
    columns.is_own = is_long and not mapped
    return columns


def with_plain_prefix(series: str) -> str:
    return ACTUAL + series[len(ACTUAL) :] if series[: len(ACTUAL)].lower() == ACTUAL else series


def _is_flag(source: Source, at: int) -> bool:
    return all(isinstance(cell, NotText) for cell in _sample(source.table, at) or [""])


def _sample(table: Table, at: int) -> list[str]:
    return list(islice(filter(None, dict.fromkeys(row.cells[at] for row in table.rows)), _SAMPLE_SIZE))


def _named_series(heading: str, study: StudyNames, mapped: Collection[str]) -> str | None:
    """Beside `mapped` columns, a heading is another program's word, which may equal a name of the study by chance."""
    whole, plain = with_plain_prefix(heading), with_plain_prefix(bare(heading))
    name = next((name for name in (whole, plain) if study.knows(_series_of(name)[0])), None)
    if name is None:
        return None
    if mapped and (series := _series_of(name)[0].removeprefix(ACTUAL)).lower() != "load":
        is_among_actuals = all(one.startswith(ACTUAL) for one in mapped) and not name.startswith(ACTUAL)
        if not study.is_spelled_so(series) or (is_among_actuals and ACTUAL + series not in mapped):
            return None
    if name == whole or _is_foreign(heading):
        return name
    return qualified(name, heading, is_mapped=False)


def _is_foreign(heading: str) -> bool:
    """Its unit is then the first thing to tell the user of."""
    unit = unit_stated(heading, is_name=False)
    return unit is not None and unit.mw is None and heading.count("(") + heading.count("[") < 2


def _add_value(columns: Columns, table: Table, at: int, meaning: str, is_long: bool) -> None:
    header = table.header
    if is_long != (meaning in VALUES):
        cause = f"stands for the series {meaning}, but another column names the series; map it to mw"
        raise InputError(f"{header[at]!r} {cause if is_long else 'needs a column that names the series'}")
    series, column = ("", meaning) if is_long else _series_of(meaning)
    values = columns.values.setdefault(series, [])
    if twin := next((value for value in values if value.column == column), None):
        raise InputError(f"{header[twin.at]!r} and {header[at]!r} both stand for {meaning}; set forecasts.columns")
    unit = MW if header[at].lower() == "mw" else unit_stated(header[at], header[at].lower() == meaning.lower())
    # JSON may give the units in an object of their own, under the same keys.
    beside = (
        cell for name, cell in zip(header, table.rows[0].cells, strict=True) if name.endswith(f"units.{header[at]}")
    )
    values.append(Value(at, column, unit or read_unit(next(beside, ""))))


def _check_values(columns: Columns, header: Sequence[str], is_long: bool) -> None:
    if not columns.values and not is_long:
        others = some_of([header[at] for at in columns.left_out])
        raise InputError(f"no column holds a series; set forecasts.columns for some of {others}")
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
        meaning = layout.columns[key]
        if one_line(key).casefold() == one_line(heading).casefold() or meaning in (IGNORE, "series", *_ROLES):
            return meaning
        if meaning not in VALUES:
            return qualified(meaning, heading, is_mapped=True)
        prefix = "" if meaning in ("mw", "value") else meaning.removesuffix("_mw") + ":"
        prefix = qualified(prefix, heading, is_mapped=True)
        return prefix.replace(":", "_mw") or meaning
    if heading.startswith(ACTUAL) and (series := _mapped(heading.removeprefix(ACTUAL), layout)):
        return series if series == IGNORE or series.startswith(ACTUAL) else ACTUAL + series
    return None


def _matches(key: str, heading: str) -> bool:
    """In any letter case, and with or without what follows from the unit on."""
    return one_line(key).casefold() in (one_line(heading).casefold(), bare(heading).casefold())
