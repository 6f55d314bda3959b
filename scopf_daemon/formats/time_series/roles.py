"""Which columns give times, by the headings that are usual for them and by what they hold."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress

from scopf_daemon.formats.time_series.headings import read_unit
from scopf_daemon.formats.time_series.times import is_date_only, is_dated
from scopf_daemon.formats.time_series.zones import without_zone, zone_of_cell
from scopf_daemon.grid.errors import InputError

Sample = Callable[[int], Sequence[str]]  # Some of a column's distinct cells that are not empty, by its position.

_WHEN = "(date|time|datetime|stamp|timestamp)?"
_SPAN = "(interval|period|delivery|hour|forecast|settlement|effective|opr|trading)?"
# These match a heading's letters alone, in lower case and without a zone.
_USUAL = {
    "valid_at": rf"validat|{_SPAN}(date)?time(s|stamp)?|{_SPAN}(date|dt)|datum(von)?|zeit(stempel|von)?|von|from|mtu"
    rf"|{_SPAN}{_WHEN}{_SPAN}(start|begin(ning)?|from){_WHEN}|hour|minutes|dateheure|",
    "period_end": rf"(datum|zeit)?bis|ende|{_SPAN}{_WHEN}{_SPAN}(end(ing|ed)?|to){_WHEN}",
    "time_of_day": rf"{_SPAN}(time|hours?|hr|period)(ending|ended|end|beginning)?|he|hb|sp|interval|zeit|uhrzeit|anfang"
    "|heures?|stunde|start(time)?|(time)?from|von|mtu",
    "resolution": "resolution(code)?",
    "time_zone": "(time)?zone|tz|offset|zeitzone",
    "dst_flag": "(is)?dst(flag)?|repeatedhour(flag)?",
    "unit": "(value|measure(ment)?)?units?(name)?|einheit|uom|unitofmeasure(ment)?",
}


def names_times(heading: str) -> bool:
    return _is_usual(heading, "valid_at") or _is_usual(heading, "period_end")


def assign_usual_roles(
    header: Sequence[str], meanings: list[str | None], sample: Sample, outer: Collection[str], is_british: bool
) -> None:
    """Give the columns that have no meaning yet the roles that no other column has.

    The `outer` headings are of the objects around JSON's entries. Their times span all those entries.
    """
    has_own_times = any(
        heading not in outer and (meaning == "valid_at" or (names_times(heading) and any(map(is_dated, sample(at)))))
        for at, (heading, meaning) in enumerate(zip(header, meanings, strict=True))
    )

    def free(role: str) -> list[int]:
        skipped = outer if has_own_times and role in ("valid_at", "period_end", "time_of_day") else ()
        usual = (at for at, heading in enumerate(header) if heading not in skipped and _is_usual(heading, role))
        return [at for at in usual if meanings[at] is None]

    def assign(role: str, candidates: Sequence[int]) -> None:
        if role not in meanings and candidates:
            # Of one time in two zones, that in UTC has no doubled hour.
            twins = [at for at in candidates if _letters(header[at]) == _letters(header[candidates[0]])]
            chosen = next((at for at in twins if re.search("utc|gmt", header[at], re.IGNORECASE)), twins[0])
            for at in twins:
                meanings[at] = role if at == chosen else "ignore"

    def has_dates(at: int) -> bool:
        return any(map(is_dated, sample(at)))

    def has_clock(at: int) -> bool:
        return has_dates(at) and not all(map(is_date_only, sample(at)))

    wants_clock = "time_of_day" not in meanings
    dated = sorted(free("valid_at"), key=lambda at: (not has_dates(at), has_clock(at) != wants_clock))
    periods = [at for at in free("time_of_day") if _letters(header[at]) == "settlementperiod"]
    if "valid_at" not in meanings and periods and dated and has_clock(at := dated[0]):
        _check_is_universal(header[at], sample(at), header[periods[0]])
    # NESO's date and time in GMT end the period that its settlement date and number give beyond doubt.
    days = [at for at in dated[1:] if _letters(header[at]) == "settlementdate" and not has_clock(dated[0])]
    numbers = [
        at
        for at, heading in enumerate(header)
        if _letters(heading) == "settlementperiod"
        and (meanings[at] == "time_of_day" or (wants_clock and at in periods))
    ]
    if is_british and days and numbers and "valid_at" not in meanings:
        for at in (*dated, *free("time_of_day")):
            meanings[at] = "ignore"
        meanings[days[0]], meanings[numbers[0]] = "valid_at", "time_of_day"
    assign("valid_at", dated)
    assign("valid_at", [at for at in free("period_end") if has_dates(at)])
    if "valid_at" not in meanings:
        raise InputError('there is no column of times; name it in forecasts.columns, as in "Stamp" = "valid_at"')
    if not has_clock(meanings.index("valid_at")):
        of_day = [
            at for at in free("time_of_day") if not any(cell[:3] > "190" and is_dated(cell) for cell in sample(at))
        ]
        assign("time_of_day", sorted(of_day, key=lambda at: not any(":" in cell for cell in sample(at))))
        assign("time_of_day", [at for at in free("period_end") if not has_dates(at)])
    assign("period_end", [at for at in free("period_end") if has_dates(at) or any(":" in cell for cell in sample(at))])
    assign("resolution", free("resolution"))
    assign("dst_flag", free("dst_flag"))
    # "Zone" and "Unit" are as often a part of the grid and a generator.
    zones = [at for at in free("time_zone") if _letters(header[at]) != "zone" or _are_zones(sample(at))]
    assign("time_zone", [at for at in zones if _letters(header[at]) != "offset" or _are_zones(sample(at))])
    assign("unit", [at for at in free("unit") if _are_units(sample(at))])


def _check_is_universal(heading: str, cells: Sequence[str], periods: str) -> None:
    """NESO's local stamp beside a settlement period is that period's end, and nothing in the file says so."""
    if not re.search("utc|gmt|start", heading, re.IGNORECASE) and not re.search(r"(Z|[+-]\d\d:\d\d)$", cells[0]):
        raise InputError(
            f"{heading!r} may be the start or the end of {periods!r}; map that to time_of_day in forecasts.columns, "
            f"or map {heading!r} to valid_at and set time_marks"
        )


def _are_units(cells: Sequence[str]) -> bool:
    """Among other names, a lone W is a generator's."""
    units = [cell for cell in cells if cell != "-" and read_unit(cell)]
    return any(cell.upper() != "W" for cell in units) or 0 < len(units) == len(set(cells) - {"-"})


def _are_zones(cells: Sequence[str]) -> bool:
    with suppress(InputError):
        return all(cell.lower() != "west" and zone_of_cell(cell, None) for cell in cells) and bool(cells)
    return False


def _letters(heading: str) -> str:
    return without_zone(re.sub(r"\s*[\[(].*", "", heading)).replace(" ", "")


def _is_usual(heading: str, role: str) -> bool:
    letters = _letters(heading)
    if heading and not letters:  # A zone alone may head the times.
        return role == "valid_at" and heading.lower() in ("utc", "gmt")
    return bool(re.fullmatch(_USUAL[role], letters))
