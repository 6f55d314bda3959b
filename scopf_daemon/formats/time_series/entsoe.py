"""ENTSO-E's documents of load and generation, as a wide table."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime, timedelta
from xml.etree.ElementTree import Element

from scopf_daemon.formats.files import File
from scopf_daemon.formats.numbers import exact, readings
from scopf_daemon.formats.sheets import too_many_cells
from scopf_daemon.formats.tables import Row, Table
from scopf_daemon.formats.time_series.headings import ACTUAL
from scopf_daemon.formats.time_series.market_documents import points_of, text_of, time_of, unit_of
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.grid.errors import InputError

# From the year-ahead process, by month, week and day, to the intraday ones and the current forecast.
PROCESS_RANKS = {"A33": 1, "A32": 2, "A31": 3, "A01": 4, "A02": 5, "A40": 5, "A18": 6}

_REALISED, _TOTAL_LOAD = "A16", "A65"
_BOUNDS = {"A60": " minimum", "A61": " maximum"}  # The business types of a week's or a month's load forecast.
_CAPACITIES = ("A68", "A71 A33")  # By document type, and process if that matters.
_PRODUCTION_TYPES = {
    "B01": "Biomass",
    "B11": "Hydro Run-of-river and poundage",
    "B16": "Solar",
    "B18": "Wind Offshore",
    "B19": "Wind Onshore",
}

Curves = dict[timedelta, dict[datetime, str]]  # One series' quantities, by resolution and start.


def entsoe_table(file: File, root: Element, most_cells: int, notes: Notes) -> Table:
    kind, process = text_of(root, "type"), text_of(root, "process.processType")
    if kind in _CAPACITIES or f"{kind} {process}" in _CAPACITIES:
        raise InputError(f"{file.name}: is a document of installed capacities ({kind}), not of forecasts")
    curves, count = defaultdict[str, Curves](lambda: defaultdict(dict)), 0
    for number, series in enumerate(root.findall("{*}TimeSeries"), 1):
        try:
            of_heading = curves[heading := _heading(root, series)]
            for start, end, length, quantity in points_of(series, "Period"):
                steps = -((start - end) // length)
                if (count := count + steps) > most_cells // 10:
                    raise too_many_cells(file, most_cells // 10)
                for time in (start + step * length for step in range(steps)):
                    if of_heading[length].setdefault(time, quantity) != quantity:
                        raise InputError(f"{heading} has two values at {time.isoformat()}")
        except InputError as error:
            if str(error).startswith(file.name):
                raise
            raise InputError(f"{file.name}, TimeSeries {number}: {error}") from None
    values = defaultdict[tuple[datetime, datetime], dict[str, str]](dict)
    for heading, of_heading in curves.items():
        for start, end, quantity in _finest(heading, of_heading, notes):
            values[start, end][heading] = quantity
    if len(values) * len(curves) > most_cells:
        raise too_many_cells(file, most_cells)
    issued = _issue(root, max((end for _, end in values), default=None))
    rows = [
        Row(
            f"the period from {start:%Y-%m-%dT%H:%MZ}",
            [start.isoformat(), end.isoformat(), issued, process, *(cells.get(heading, "") for heading in curves)],
        )
        for (start, end), cells in sorted(values.items())
    ]
    header = ["valid_at", "period_end", "issued_at", "process_type", *curves]
    return Table(file.name, header, rows, "its series", "ENTSO-E XML")


def _finest(heading: str, curves: Curves, notes: Notes) -> Iterator[tuple[datetime, datetime, str]]:
    """Yield the finest resolution whole, and of each coarser one what is left."""
    step, taken = min(curves, default=timedelta(1)), set[datetime]()
    for length, quantities in sorted(curves.items()):
        for start, quantity in quantities.items():
            parts = [start + part * step for part in range(min(length // step, 1440))]
            if len(free := [part for part in parts if part not in taken]) == len(parts):
                yield start, start + length, quantity
            else:
                notes.count("Values left out where the document has a finer resolution too", heading)
                if "Wh]" in heading and (energy := readings(quantity).get(".")):
                    quantity = exact(str(energy * (step / length)))
                yield from ((part, part + step, quantity) for part in free)
            taken.update(parts)


def _heading(root: Element, series: Element) -> str:
    fed_into, taken_from = (text_of(series, f"{way}BiddingZone_Domain.mRID") for way in ("in", "out"))
    kind = text_of(series, "MktPSRType/psrType")
    name = text_of(series, "MktPSRType/PowerSystemResources/name") or _PRODUCTION_TYPES.get(kind, kind) or "Generation"
    if text_of(root, "type") == _TOTAL_LOAD:
        name = "load" + _BOUNDS.get(text_of(series, "businessType"), "")
    elif taken_from and not fed_into:
        name += " consumption"
    is_actual = text_of(root, "process.processType") == _REALISED
    return f"{ACTUAL * is_actual}{name} [{unit_of(series)}] {fed_into or taken_from}".strip()


def _issue(root: Element, end: datetime | None) -> str:
    """A download of the past is stamped with the time of the download, which is not when it was forecast."""
    try:
        created = time_of(root, "createdDateTime")
    except InputError:
        return ""
    return created.isoformat() if end and created <= end else ""
