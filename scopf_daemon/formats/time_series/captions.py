"""The lines above and below a table, which may state its unit and its time zone."""

import re
from collections.abc import Iterator, Sequence

from scopf_daemon.formats.tables import Table
from scopf_daemon.formats.time_series.columns import Columns
from scopf_daemon.formats.time_series.headings import Unit, read_unit, units_of_label
from scopf_daemon.formats.time_series.times import is_dated
from scopf_daemon.formats.time_series.zones import Zone, zone_of_heading, zones_in_prose
from scopf_daemon.grid.errors import InputError

_OF_VALUES = re.compile(
    r"\b(?:(?:units?|einheit)\b|(?:values|werte|angaben|data|figures)(?= are\b| in\b| ?[:=]))(?: are)?(?: in\b)?[ :=]*",
    re.IGNORECASE,
)
_IN = re.compile(r"\bin ", re.IGNORECASE)
_OF_SOMETHING_ELSE = re.compile(r"capacity|installed|installiert|rated|nominal|price|preis", re.IGNORECASE)
_OF_TIMES = re.compile(
    r"(?:time[ _]?zone|zeitzone|\btz\b|\b(?:times?|timestamps?|hours?)(?: are)? in\b|\b(?:times|timestamps) are\b)"
    r"(.{0,40})",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(?<![\d:])(?<![A-Z (][+-])\d\d?:\d\d")


def captions_of(table: Table, columns: Columns) -> list[str]:
    """Return the title, and the rows that hold neither a date nor a value."""
    values = [value.at for some in columns.values.values() for value in some]
    idle = (cells for _, cells in table.rows if not any(cells[at] for at in values))
    words = (" ".join(cells).strip() for cells in idle if not is_dated(cells[columns.roles["valid_at"]]))
    return [line[:500] for line in dict.fromkeys((*table.title, *words))]


def unit_of_captions(captions: Sequence[str], setting: Unit | None) -> Unit | None:
    """A statement about the values outranks a unit in passing. The setting settles what the captions leave open."""
    stated = [unit for line in captions for unit in _units_after(_OF_VALUES, line)]
    lines = (line for line in captions if not _OF_SOMETHING_ELSE.search(line))
    passing = [unit for line in lines for unit in (*units_of_label(line), *_units_after(_IN, line))]
    powers = [[unit for unit in some if unit.mw] for some in (stated, passing)]
    units = {unit[1:]: unit for unit in powers[0] or stated or powers[1] or passing * (setting is None)}
    if setting and setting[1:] in units:
        return setting
    if len(units) > 1:
        return Unit(" or ".join(unit.text for unit in units.values()), None)
    return next(iter(units.values()), setting)


def zone_of_captions(captions: Sequence[str], setting: str | None) -> Zone | None:
    """A statement about the times outranks a zone in passing. One beside a time, as of creation, is that time's."""
    stated = [found[1] for line in captions if (found := _OF_TIMES.search(line))]
    passing = [zones_in_prose(line) for line in captions if not _CLOCK.search(line)]
    for texts in (stated, passing):
        zones = {zone.clock: zone for text in texts if (zone := zone_of_heading(text, setting))}
        if len(zones) > 1:
            raise InputError(f"names both {' and '.join(zone.name for zone in zones.values())}")
        if zones or any("local" in text.lower() for text in texts):
            return next(iter(zones.values()), None)
    return None


def _units_after(lead: re.Pattern[str], line: str) -> Iterator[Unit]:
    """The longest run of words that is a unit counts, as in "MWh per hour"."""
    for found in lead.finditer(line):
        words = re.split(r"[,;] ", line[found.end() :])[0].split()[:4]
        runs = (" ".join(words[:count]).strip("()[],;") for count in range(len(words), 0, -1))
        texts = (text for run in runs for text in (run, run.rstrip(".")) if not re.search(r"^-$|\w ?%", text))
        units = [unit for text in texts if (unit := read_unit(text))]
        yield from [unit for unit in units if unit.mw][:1] or units[-1:]
