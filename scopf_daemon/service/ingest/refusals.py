"""What a batch that was refused said about the grid, as far as that can be made out."""

import re
import zlib
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from scopf_daemon.formats.archives import is_gzip, is_zip, unpack, unzip
from scopf_daemon.formats.file_kinds import is_network
from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_files import open_series
from scopf_daemon.formats.forecasts import parse_time
from scopf_daemon.formats.networks.case_files import FORMATS, SHARED_ENDINGS, without_packing
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.tables import read_table
from scopf_daemon.formats.time_series.outage_notices import ROOT_TAG, UNKNOWN_ASSETS
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.knowledge import meaning
from scopf_daemon.service.limits import MAX_BATCH_BYTES, MAX_BATCH_CELLS, check_rows
from scopf_daemon.service.planning.doubts import Awaited
from scopf_daemon.service.planning.grid_state import CLOCK_SKEW, key_of

NETWORK, SNAPSHOT = "network", "snapshot"  # What is awaited after a network: any, or one that is measured.

_PREFIX = r"(status|(?:emergency_)?rating|pmax|pmin) ?:"
_SERIES = re.compile(rf'\b{_PREFIX}[^,;|"<\t\r\n]{{0,200}}', re.IGNORECASE)
_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::[\d.]+)?(?:Z|[+-]\d\d:?\d\d)")
_MOST_SERIES = 10_000
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def unnamed(series: str = "") -> str:
    """Return the key for a series that the study does not know, which may be misspelt: its prefix, if it has one."""
    found = _SERIES.match(series)
    return f"? {found[1].lower() if found else ''}"


def awaited_row(key: str, valid_at: datetime, until: datetime | None, now: datetime) -> Awaited:
    is_plan = until is not None or valid_at > now + CLOCK_SKEW
    return Awaited(key, until or (valid_at if is_plan else now), is_plan, valid_at)


def is_snapshot(file: File, study: Study) -> bool:
    """Return whether a refused file was meant as a network. One that is empty or damaged has only its name to tell."""
    try:
        members = unpack(file, 4 * MAX_BATCH_BYTES) or [file]
    except InputError:
        members = [file]
    return any(_is_meant_as_network(member, study) for member in members)


def _is_meant_as_network(file: File, study: Study) -> bool:
    suffix = _ending(file.name)
    if FORMATS.get(file.suffix) == "archive" and suffix not in SHARED_ENDINGS:
        return suffix not in _TABLE_ENDINGS
    if is_network(file) or (suffix in FORMATS and suffix not in SHARED_ENDINGS):
        return True
    in_use = {_ending(name) for name in (study.network.name, study.settings.network.case)}
    return suffix in FORMATS.keys() & in_use and not re.search("valid_at|TimeSeries", _text(file))


def _ending(name: str | Path) -> str:
    return without_packing(Path(name)).suffix.lower()


def limits_held(file: File, study: Study, now: datetime) -> list[Awaited]:
    """Return the statuses and limits that a batch held."""
    text = _text(file)
    if ROOT_TAG in text:
        return _outages_held(file, study, now)
    if not (mentioned := _mentioned(text, study)):
        return []
    keys = {series: _key(series, study) for series in list(dict.fromkeys(mentioned))[:_MOST_SERIES]}
    found = []
    try:
        check_rows(file.content, file.name)
        for record in open_series(file, study, MAX_BATCH_CELLS):
            if _SERIES.match(record.series):
                key = keys.get(record.series) or _key(record.series, study)
                found.append(awaited_row(key, record.valid_at, record.until, now))
    except Exception:  # Whatever stopped the reading, the rest may hold more.
        may_plan = "until" in text.lower() or any(_is_ahead(time, now) for time in set(_TIME.findall(text)))
        found += [Awaited(key, None if may_plan else now) for key in keys.values()]
    return found


def _outages_held(file: File, study: Study, now: datetime) -> list[Awaited]:
    """An outage document names its elements in its own way, so one that cannot be read may be about any."""
    unknown = [Awaited(unnamed(), None)]
    try:
        opened = open_series(file, study, MAX_BATCH_CELLS)
        found = [awaited_row(_key(one.series, study), one.valid_at, one.until, now) for one in opened if one.notice]
    except Exception:  # The refusal is being recorded, so nothing may stop this.
        return unknown
    return found or unknown * any(note.startswith(UNKNOWN_ASSETS) for note in opened.notes)


def _key(series: str, study: Study) -> str:
    target = meaning(study, series.strip())
    return key_of(target) if target else unnamed(series)


def _is_ahead(time: str, now: datetime) -> bool:
    with suppress(InputError):
        return parse_time("valid_at", time) > now + CLOCK_SKEW
    return False


def _mentioned(text: str, study: Study) -> list[str]:
    """By their own names, or by those that the study maps to them."""
    layouts = (study.settings.forecasts, *study.settings.forecasts.export)
    mapped = [pair for layout in layouts for pair in (*layout.columns.items(), *layout.series.items())]
    folded = text.casefold()
    return [found[0] for found in _SERIES.finditer(text)] + [
        ours for theirs, ours in mapped if _SERIES.match(ours) and theirs.casefold() in folded
    ]


def _text(file: File) -> str:
    content = file.content
    with suppress(InputError, zlib.error):
        if is_gzip(content):
            content = zlib.decompressobj(31).decompress(content, 4 * MAX_BATCH_BYTES)
        elif is_zip(content):
            content = b"\n".join(member.content for member in unzip(file, 4 * MAX_BATCH_BYTES))
        elif content.startswith(b"PAR1"):
            table = read_table(file, lambda cells: True, most_cells=MAX_BATCH_CELLS)
            return "\n".join((*table.header, *{cell for row in table.rows for cell in row.cells}))
    return content.replace(b"\0", b"").decode(errors="replace")
