"""The XML documents of ENTSO-E's Transparency Platform (IEC 62325), as a wide table."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element, ParseError

from scopf_daemon.formats.archives import check_xml
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.numbers import exact
from scopf_daemon.formats.sheets import too_many_cells
from scopf_daemon.formats.tables import Row, Table
from scopf_daemon.formats.text import decode_text
from scopf_daemon.formats.time_series.columns import ACTUAL
from scopf_daemon.formats.time_series.times import read_duration, read_span
from scopf_daemon.grid.errors import InputError

_REALISED, _TOTAL_LOAD, _HOLDS_UNTIL_NEXT = "A16", "A65", "A03"
_UNITS = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh", "GWH": "GWh"}
_PRODUCTION_TYPES = {
    "B01": "Biomass",
    "B11": "Hydro Run-of-river and poundage",
    "B16": "Solar",
    "B18": "Wind Offshore",
    "B19": "Wind Onshore",
}


def entsoe_table(file: File, most_cells: int) -> Table:
    check_xml(file)
    from defusedxml.ElementTree import fromstring

    try:
        root = fromstring(decode_text(file.content, file.name).lstrip())
    except (ParseError, ValueError) as error:
        raise InputError(f"{file.name}: is not valid XML: {error}") from None
    if not (all_series := root.findall("{*}TimeSeries")):
        answer = _text(root, "Reason/text")[:200]
        raise InputError(f"{file.name}: is not an ENTSO-E document with a TimeSeries" + f": {answer}" * bool(answer))
    values: dict[tuple[datetime, timedelta], dict[str, str]] = {}
    headings, count = dict[str, None](), 0
    for number, series in enumerate(all_series, 1):
        try:
            headings[heading := _heading(root, series)] = None
            for start, length, quantity in _points(series):
                if (count := count + 1) > most_cells // 10:
                    raise too_many_cells(file, most_cells // 10)
                if values.setdefault((start, length), {}).setdefault(heading, quantity) != quantity:
                    raise InputError(f"{heading} has two values at {start.isoformat()}")
        except InputError as error:
            if str(error).startswith(file.name):
                raise
            raise InputError(f"{file.name}, TimeSeries {number}: {error}") from None
    if len(values) * len(headings) > most_cells:
        raise too_many_cells(file, most_cells)
    issued = _issue(root, max(values, default=None))
    rows = [
        Row(
            f"the period from {start:%Y-%m-%dT%H:%MZ}",
            _cells(start, length, issued, [cells.get(h, "") for h in headings]),
        )
        for (start, length), cells in sorted(values.items())
    ]
    return Table(file.name, ["valid_at", "period_end", "issued_at", *headings], rows, "its series", "ENTSO-E XML")


def _cells(start: datetime, length: timedelta, issued: str, values: list[str]) -> list[str]:
    return [start.isoformat(), (start + length).isoformat(), issued, *values]


def _text(element: Element, path: str) -> str:
    return one_line(element.findtext("/".join(f"{{*}}{name}" for name in path.split("/"))) or "")


def _heading(root: Element, series: Element) -> str:
    fed_into, taken_from = (_text(series, f"{way}BiddingZone_Domain.mRID") for way in ("in", "out"))
    kind, unit = _text(series, "MktPSRType/psrType"), _text(series, "quantity_Measure_Unit.name") or "MAW"
    if unit not in _UNITS:
        raise InputError(f"its unit {unit[:20]} is not one of {', '.join(_UNITS)}")
    name = _text(series, "MktPSRType/PowerSystemResources/name") or _PRODUCTION_TYPES.get(kind, kind) or "Generation"
    if _text(root, "type") == _TOTAL_LOAD:
        name = "load"
    elif taken_from and not fed_into:
        name += " consumption"
    is_actual = _text(root, "process.processType") == _REALISED
    return f"{ACTUAL * is_actual}{name} [{_UNITS[unit]}] {fed_into or taken_from}".strip()


def _points(series: Element) -> Iterator[tuple[datetime, timedelta, str]]:
    fills_gaps = _text(series, "curveType") == _HOLDS_UNTIL_NEXT
    for period in series.findall("{*}Period"):
        start, end = (_time(period, f"timeInterval/{edge}") for edge in ("start", "end"))
        length = read_duration(_text(period, "resolution"))
        count, given = (end - start) // length, dict[int, str]()
        for point in period.findall("{*}Point"):
            position = _text(point, "position")
            if not position.isdecimal() or len(position) > 9 or not 1 <= int(position) <= count:
                raise InputError(f"position {position[:20]!r} is not one of its period's {count}")
            given[int(position)] = exact(_text(point, "quantity"))
        positions = sorted(given)
        for first, following in zip(positions, [*positions[1:], count + 1], strict=False):
            for held in range(first, following if fills_gaps else first + 1):
                yield start + (held - 1) * length, length, given[first]


def _time(element: Element, path: str) -> datetime:
    try:
        if (time := read_span(_text(element, path), None)[0]).tzinfo:
            return time
    except InputError:
        pass
    raise InputError(f"{path} is not a time such as 2026-07-05T12:00Z")


def _issue(root: Element, last: tuple[datetime, timedelta] | None) -> str:
    """A download of the past is stamped with the time of the download, which is not when it was forecast."""
    try:
        created = _time(root, "createdDateTime")
    except InputError:
        return ""
    return created.isoformat() if last and created <= last[0] + last[1] else ""
