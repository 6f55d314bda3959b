"""Our own lists as tables: CSV, xlsx and Parquet. Rows with one id are one contingency."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, pairwise

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Listing
from scopf_daemon.formats.contingencies.recognition import COLUMNS, column_of
from scopf_daemon.formats.contingencies.strays import strays, words_of
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import did_you_mean, one_line
from scopf_daemon.formats.sheets import Repeated
from scopf_daemon.formats.tables import NoHeader, Row, Table, read_table
from scopf_daemon.grid.errors import InputError

# These are blanks, ditto marks, and what a spreadsheet or a database writes for no value.
_NO_ID = re.compile(r"\W*(ditto|dito|idem|same|(same )?as above|nan|n/a|null)?\W*|#nv|#[\w/]+[!?]|<na>", re.IGNORECASE)
_WEIGHTS = ("budget_factor", "probability")


def read_rows(file: File, elements: Elements) -> Listing:
    try:
        table = read_table(file, lambda cells: "elements" in map(column_of, cells), fills_merged=True)
    except NoHeader as error:
        raise InputError(
            f"{error}; expected id and elements, and optionally name, budget_factor, probability"
        ) from None
    columns = _columns(table)
    ids, entries = _ids(table, columns), dict[str, Entry]()
    for id_, row in zip(ids, table.rows, strict=True):
        entry = entries.setdefault(id_, Entry(f"{table.name}, {row.place}", id_))
        _add_row(entry, row, table, columns, elements)
    listing = Listing(file.name, list(entries.values()), table.notes())
    doubtful = [
        f'"{word}" in {row.place}'
        for id_, row in zip(ids, table.rows, strict=True)
        for word in strays(entries[id_], row, table, columns, elements)
    ]
    listing.note("cells outside the columns of elements may name an element, which is not taken out", doubtful)
    above = (word for line in table.title for word in re.split(r"[\s+;,|]", line) if word in elements.buses)
    listing.note("rows above the headings are not read, though they name", above)
    _note_grouping(listing, ids, table.rows)
    _note_loose_rows(listing, ids, table, columns)
    return listing


def _columns(table: Table) -> dict[str, list[int]]:
    """Where each of COLUMNS stands. Every column of elements counts."""
    place, columns = f"{table.name}, {table.header_place}", {column: list[int]() for column in COLUMNS}
    for at, heading in enumerate(table.header):
        if not (column := column_of(heading)):
            hint = did_you_mean(heading, COLUMNS) or f"; the columns are {', '.join(COLUMNS[:6])}"
            raise InputError(f'{place}: unknown column "{heading[:60]}"{hint}')
        if columns[column] and column not in ("id", "elements"):
            raise InputError(f'{place}: "{table.header[columns[column][0]]}" and "{heading}" are the same column')
        columns[column].append(at)
    return columns


def _ids(table: Table, columns: dict[str, list[int]]) -> list[str]:
    """Of each row: its id, or else its name, or else its elements."""
    keys, rows = _filled(table, columns["id"]) or _filled(table, columns["name"]), table.rows
    for at in keys:
        _check_none_is_blank(table, at, rows)
    # Above the first id, names group the rows.
    for at in columns["name"]:
        _check_none_is_blank(table, at, [row for row in rows if not _cells(row, keys)])
    if not keys and any(numbers := table.row_numbers) and (not all(numbers) or len(set(numbers)) < len(numbers)):
        raise InputError(f"{table.name}, {table.header_place}: the first column has no heading; if it is id, say so")
    groups = {_cells(row, keys) for row in rows} - {()}
    if any(len({_cells(row, [at]) for row in rows} - {()}) != len(groups) for at in keys):
        headings = " and ".join(f'"{table.header[at]}"' for at in keys)
        raise InputError(f"{table.name}, {table.header_place}: {headings} give ids that group the rows differently")
    choices = (*reversed(keys), *columns["name"])
    return [
        one_line(next(iter(_cells(row, choices)), "") or " + ".join(_cells(row, columns["elements"]))) for row in rows
    ]


def _filled(table: Table, columns: list[int]) -> list[int]:
    return [at for at in columns if any(row.cells[at] for row in table.rows)]


def _cells(row: Row, columns: Sequence[int]) -> tuple[str, ...]:
    """Those that are not empty."""
    return tuple(row.cells[at] for at in columns if row.cells[at])


def _check_none_is_blank(table: Table, at: int, rows: Sequence[Row]) -> None:
    """Below an id, a row with none may continue that contingency or be a new one. Neither is safe to assume."""
    heading, above, faults = table.header[at], "", []
    for row in rows:
        if not _NO_ID.fullmatch(row.cells[at]):
            above = one_line(row.cells[at])[:60]
        elif above:
            faults.append(
                f'{table.name}, {row.place}: has no {heading}; repeat "{above}" if the row belongs to that '
                "contingency, or give it one of its own"
            )
        elif row.cells[at]:
            faults.append(f'{table.name}, {row.place}: has no {heading}, only "{one_line(row.cells[at])[:60]}"')
    if faults:
        raise InputError.of_all(faults)


def _add_row(entry: Entry, row: Row, table: Table, columns: dict[str, list[int]], elements: Elements) -> None:
    place = f"{table.name}, {row.place}"
    words = [word for cell in _cells(row, columns["elements"]) for word in words_of(cell, elements)]
    entry.name = entry.name or one_line("".join(_cells(row, columns["name"])))
    with entry.collecting(place):
        for column in _WEIGHTS:
            for cell in _cells(row, columns[column]):
                _weigh(entry, column, cell, table)
        if not words:
            raise InputError("names no element")
    for word in words:
        with entry.collecting(place):
            entry.elements.append(elements.find(word))


def _weigh(entry: Entry, column: str, cell: str, table: Table) -> None:
    is_percent = column == "probability" and cell.endswith("%")
    value = table.number(cell.removesuffix("%" * is_percent).strip(), column) / 100**is_percent
    if value <= 0 or (column == "probability" and value > 1):
        raise InputError(f"{column} must be above 0{' and at most 1' * (column == 'probability')}")
    if getattr(entry, column) not in (None, value):
        raise InputError(f"an earlier row has another {column}")
    setattr(entry, column, value)
    if entry.budget_factor and entry.probability:
        raise InputError("give a budget_factor or a probability, not both")


def _note_grouping(listing: Listing, ids: Sequence[str], rows: Sequence[Row]) -> None:
    """Both are allowed, but a slip of the hand would split or join contingencies in just these ways."""
    spellings, runs = defaultdict[str, set[str]](set), defaultdict[str, int](int)
    sheets = (row.place.rpartition(", ")[0] for row in rows)
    for (id_, _), _ in groupby(zip(ids, sheets, strict=True)):
        spellings[id_.casefold().replace(" ", "")].add(id_)
        runs[id_] += 1
    alike = (" and ".join(sorted(same)) for same in spellings.values() if len(same) > 1)
    listing.note("ids that differ only in letter case or spaces are separate contingencies", alike)
    listing.note("rows that stand apart are one contingency by their id", (id_ for id_ in runs if runs[id_] > 1))


def _note_loose_rows(listing: Listing, ids: Sequence[str], table: Table, columns: dict[str, list[int]]) -> None:
    """These rows are separate contingencies, though the layout hints that they belong to another."""
    keys = _filled(table, [*columns["id"], *columns["name"]])
    unnamed = (row.place for row in table.rows if keys and not _cells(row, keys))
    listing.note("rows above the first id or name are separate contingencies", unnamed)
    # Contingencies with ids of their own may well share a weight.
    weights = [at for column in _WEIGHTS for at in columns[column] if keys]
    spanned = (
        f"{above} and {id_}"
        for (above, id_), row in zip(pairwise(ids), table.rows[1:], strict=True)
        if above != id_ and any(isinstance(cell, Repeated) for at, cell in enumerate(row.cells) if at not in weights)
    )
    listing.note("rows that share a merged cell, but no id, are separate contingencies", spanned)
