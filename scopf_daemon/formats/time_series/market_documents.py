"""What the XML documents of ENTSO-E's Transparency Platform (IEC 62325) have in common."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

from scopf_daemon.formats.archives import check_xml
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.numbers import exact
from scopf_daemon.formats.text import decode_text
from scopf_daemon.formats.time_series.times import read_duration
from scopf_daemon.grid.errors import InputError

_HOLDS_UNTIL_NEXT = "A03"
_UNITS = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh", "GWH": "GWh"}


class Point(NamedTuple):
    start: datetime
    end: datetime
    resolution: timedelta
    quantity: str


def read_document(file: File) -> Element:
    check_xml(file)
    from defusedxml.ElementTree import fromstring

    try:
        root: Element = fromstring(decode_text(file.content, file.name).lstrip())
    except (ParseError, ValueError) as error:
        raise InputError(f"{file.name}: is not valid XML: {error}") from None
    if root.find("{*}TimeSeries") is None:
        answer = text_of(root, "Reason/text")[:200]
        raise InputError(f"{file.name}: is not an ENTSO-E document with a TimeSeries" + f": {answer}" * bool(answer))
    return root


def text_of(element: Element, path: str) -> str:
    return one_line(element.findtext("/".join(f"{{*}}{name}" for name in path.split("/"))) or "")


def time_of(element: Element, path: str) -> datetime:
    try:
        if (time := datetime.fromisoformat(text_of(element, path))).tzinfo and 1 < time.year < 9999:
            return time
    except ValueError:
        pass
    raise InputError(f"{path} is not a time such as 2026-07-05T12:00Z")


def unit_of(series: Element) -> str:
    code = text_of(series, "quantity_Measure_Unit.name") or text_of(series, "quantity_Measurement_Unit.name") or "MAW"
    if code not in _UNITS:
        raise InputError(f"its unit {code[:20]} is not one of {', '.join(_UNITS)}")
    return _UNITS[code]


def points_of(series: Element, tag: str, holds_by_default: bool = False) -> Iterator[Point]:
    """Yield the points of each period with this tag. On a curve of blocks, each holds until the next."""
    curve = text_of(series, "curveType")
    fills_gaps = curve == _HOLDS_UNTIL_NEXT or (holds_by_default and not curve)
    for period in series.findall(f"{{*}}{tag}"):
        start, end = (time_of(period, f"timeInterval/{edge}") for edge in ("start", "end"))
        length, given = read_duration(text_of(period, "resolution")), dict[int, str]()
        count = -((start - end) // length)
        for point in period.findall("{*}Point"):
            position = text_of(point, "position")
            if not position.isdecimal() or len(position) > 9 or not 1 <= int(position) <= count:
                raise InputError(f"position {position[:20]!r} is not one of its period's {count}")
            if point.find("{*}quantity") is None:
                raise InputError(f"its point {position} has no quantity; prices are not read")
            given[int(position)] = exact(text_of(point, "quantity"))
        positions = sorted(given)
        for first, following in zip(positions, [*positions[1:], count + 1], strict=False):
            last = following - 1 if fills_gaps else first
            yield Point(start + (first - 1) * length, min(start + last * length, end), length, given[first])
