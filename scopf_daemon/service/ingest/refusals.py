"""What a batch that was refused said about the grid, as far as that can be made out."""

import re
from contextlib import suppress
from datetime import datetime

from scopf_daemon.formats.archives import is_zip, unzip
from scopf_daemon.formats.exports.records import SeriesFile
from scopf_daemon.formats.files import File
from scopf_daemon.formats.series import LIMITS
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.tables import read_table
from scopf_daemon.grid.errors import InputError
from scopf_daemon.service.knowledge import meaning
from scopf_daemon.service.limits import MAX_BATCH_BYTES, MAX_BATCH_CELLS, check_rows
from scopf_daemon.service.planning.grid_state import CLOCK_SKEW, key_of

UNNAMED = ""  # Stands for series that the study does not know, which may be misspelt.

_PREFIX = r"(?:status|(?:emergency_)?rating|pmax|pmin) ?:"
_SERIES = re.compile(rf'\b{_PREFIX}[^,;|"<\t\r\n]{{0,200}}', re.IGNORECASE)
_MOST_SERIES = 10_000


def limits_held(file: File, study: Study, now: datetime) -> dict[str, bool]:
    """Return the statuses and limits that the batch held, by `key_of`, and whether each was planned."""
    found: dict[str, bool] = {}
    try:
        check_rows(file.content, file.name)
        for record in SeriesFile(file, study.settings.forecasts, study.catalog.knows, MAX_BATCH_CELLS):
            if _SERIES.match(record.series):
                is_plan = record.until is not None or record.valid_at > now + CLOCK_SKEW
                found[record.series] = is_plan or found.get(record.series, False)
    except Exception:  # Whatever stopped the reading, the rest may hold more.
        found = dict.fromkeys(_mentioned(_text(file), study), False) | found
    held: dict[str, bool] = {}
    for series, is_plan in list(found.items())[:_MOST_SERIES]:
        target = meaning(study, series.strip())
        if target is None or target.kind in LIMITS:
            key = key_of(target) if target else UNNAMED
            held[key] = is_plan or held.get(key, False)
    return held


def _mentioned(text: str, study: Study) -> list[str]:
    """By their own names, or by those that the study maps to them."""
    layouts = (study.settings.forecasts, *study.settings.forecasts.export)
    mapped = [pair for layout in layouts for pair in (*layout.columns.items(), *layout.series.items())]
    folded = text.casefold()
    return _SERIES.findall(text) + [
        ours for theirs, ours in mapped if _SERIES.match(ours) and theirs.casefold() in folded
    ]


def _text(file: File) -> str:
    content = file.content
    with suppress(InputError):
        if is_zip(content):
            content = b"\n".join(member.content for member in unzip(file, 4 * MAX_BATCH_BYTES))
        elif content.startswith(b"PAR1"):
            table = read_table(file, lambda cells: True, most_cells=MAX_BATCH_CELLS)
            return "\n".join((*table.header, *{cell for row in table.rows for cell in row.cells}))
    return content.replace(b"\0", b"").decode(errors="replace")
