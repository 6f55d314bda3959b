"""The one reader of tables: CSV as people save it, xlsx and Parquet, told apart by content."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import PurePath
from typing import NamedTuple

from scopf_daemon.formats.archives import is_zip, unpack_one
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.formats.numbers import marks_shown, readings
from scopf_daemon.formats.sheets import Record, parquet_records, too_many_cells, workbook_sheets
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

MOST_CELLS = 20_000_000
REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")  # columns that are for people
_LONGEST_TITLE = 50  # rows
_DELIMITERS = ",;\t|"

HeaderTest = Callable[[Sequence[str]], bool]


class Row(NamedTuple):
    place: str  # "line 7"
    cells: Sequence[str]  # trimmed, one for each heading


class NoHeader(InputError):
    """No row passes for the header. `columns` are those of the likeliest, and none if the file is empty."""

    def __init__(self, name: str, place: str = "", columns: Sequence[str] = ()) -> None:
        found = f"{name}, {place}: these are not the expected headings: {one_line(some_of(columns, 20))[:600]}"
        super().__init__(found if columns else f"{name}: is empty")
        self.place, self.columns = place, columns


@dataclass(frozen=True)
class Table:
    name: str
    header: Sequence[str]  # trimmed, in the file's letter case; only the first can be empty
    rows: Sequence[Row]  # none is empty
    header_place: str = "line 1"
    form: str = "CSV"
    delimiter: str = ""
    title: Sequence[str] = ()  # the rows above the header
    decimal_mark: str | None = None  # for where the file does not show it
    setting: str = ""  # that gives decimal_mark
    unread_sheets: Sequence[str] = ()  # those that hold something, but no such table
    row_numbers: Sequence[str] = ()  # a first column with no heading and whole numbers alone, which the rows lack

    def with_decimal_mark(self, mark: str | None, setting: str) -> "Table":
        return replace(self, decimal_mark=mark, setting=setting)

    def notes(self) -> list[str]:
        """What the file holds beside the table."""
        what = f"{PurePath(self.name).name}: sheets without the expected headings are not read"
        return [f"{what}: {one_line(some_of(self.unread_sheets))}"] * bool(self.unread_sheets)

    def number(self, cell: str, column: str) -> float:
        """A finite number. The InputError names the column and the cell; the caller adds the file and the place."""
        values = {".": float(cell)} if cell.isdigit() and cell.isascii() else readings(cell)
        if not values:
            raise InputError(f"{column} {cell[:60]!r} is not a finite number such as 2650.5")
        if len(set(values.values())) == 1:
            value = next(iter(values.values()))
        elif mark := self._mark_shown or self.decimal_mark or self._mark_implied(cell):
            value = values[mark]
        else:
            cure = f'set {self.setting} to "." or ","' if self.setting else "write it with none, or add a decimal 0"
            raise InputError(f"{column} {cell!r} may hold a thousands separator or a decimal mark; {cure}")
        if not math.isfinite(value):
            raise InputError(f"{column} {cell[:60]} is too large")
        return value

    @cached_property
    def _marks(self) -> set[str]:
        return marks_shown(cell for row in self.rows for cell in row.cells)

    @property
    def _mark_shown(self) -> str | None:
        return next(iter(self._marks)) if len(self._marks) == 1 else None

    def _mark_implied(self, cell: str) -> str | None:
        return "." if self.delimiter == "," and "." in cell and not self._marks else None


def read_table(file: File, is_header: HeaderTest, *, most_cells: int = MOST_CELLS, fills_merged: bool = False) -> Table:
    """The header is the first row that passes `is_header`, which gets its cells trimmed and in lower case.

    With `fills_merged`, a workbook's cell that is merged over several rows stands in each of them.
    """
    file, delimiter, unread = unpack_one(file), "", list[str]()
    if file.content.startswith(b"PAR1"):
        form, sheets = "Parquet", [parquet_records(file, most_cells)]
    elif is_zip(file.content):
        book = workbook_sheets(file, most_cells, fills_merged)
        form, sheets = "xlsx", list(book.values())
        unread = [name for name, records in book.items() if records and _header_at(records, is_header) is None]
    elif file.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name}: is an .xls or an encrypted workbook; save it as .xlsx or CSV")
    else:
        text = decode_text(file.content, file.name)
        form, delimiter = "CSV", max(_DELIMITERS, key=lambda one: _fit(text, one, is_header))
        if text.count(delimiter) + text.count("\n") > most_cells:
            raise too_many_cells(file, most_cells)
        sheets = [list(_csv_records(text, delimiter, file.name))]
    found = [(records, at) for records in sheets if (at := _header_at(records, is_header)) is not None]
    if not found:
        raise NoHeader(file.name, *_likeliest(max(sheets, key=len, default=[])))
    (records, at), *others = found
    (place, header), body = records[at], records[at + 1 :]
    for more, start in others:
        if more[start][1] != header:
            raise InputError(f"{file.name}, {more[start][0]}: is a second table, with other headings than {place}")
        body += more[start + 1 :]
    if len(body) * len(header) > most_cells:
        raise too_many_cells(file, most_cells)
    title = [one_line(" ".join(cells)) for _, cells in records[:at]]
    header, rows, numbers = _squared(file.name, place, header, body, delimiter)
    return Table(file.name, header, rows, place, form, delimiter, title, unread_sheets=unread, row_numbers=numbers)


def _csv_records(text: str, delimiter: str, name: str) -> Iterator[Record]:
    is_past_end, start = False, 1

    def lines() -> Iterator[str]:
        nonlocal is_past_end
        yield from io.StringIO(text)
        is_past_end = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for record in reader:
            # The reader looks past a record's last line only from within quotes, which then hold all later rows.
            if is_past_end:
                raise InputError(f"{name}, line {start}: a quotation mark opens a cell, and none closes it")
            start = reader.line_num + 1
            if any(cells := [cell.strip() for cell in record]):
                yield f"line {reader.line_num}", cells
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: {error}") from None


def _fit(text: str, delimiter: str, is_header: HeaderTest) -> tuple[bool, int]:
    """Whether this delimiter gives a header, and how wide."""
    records: list[Record] = []
    with suppress(InputError):
        records.extend(islice(_csv_records(text[: 2**20], delimiter, ""), _LONGEST_TITLE))
    at = _header_at(records, is_header)
    return at is not None, len(_likeliest(records)[1] if at is None else records[at][1])


def _header_at(records: Sequence[Record], is_header: HeaderTest) -> int | None:
    for at, (_, cells) in enumerate(records[:_LONGEST_TITLE]):
        if is_header([cell.lower() for cell in cells]):
            return at
    return None


def _likeliest(records: Sequence[Record]) -> Record:
    def words(record: Record) -> int:
        return sum(cell[:1].isalpha() for cell in record[1]) * (not record[1][0].startswith("#"))

    place, cells = max(records[:_LONGEST_TITLE], key=words, default=("", []))
    return place, [cell for cell in cells if cell]


def _squared(
    name: str, place: str, header: list[str], body: Iterable[Record], delimiter: str
) -> tuple[list[str], list[Row], list[str]]:
    """Without empty columns, or the repeats of the header in files that were joined. Row numbers come apart."""
    body = [(where, cells) for where, cells in body if any(cells) and cells != header]
    kept = [at for at, heading in enumerate(header) if heading]
    if not header[0] and any(cells[0] and not cells[0].isdecimal() for _, cells in body):
        kept.insert(0, 0)
    seen = set[str]()
    for heading in (header[at].lower() for at in kept):
        if heading in seen:
            raise InputError(f"{name}, {place}: {one_line(heading)[:60]} appears twice")
        seen.add(heading)
    rows, faults, width = [], [], len(header)
    unnamed = [at for at in range(1, width) if not header[at]]
    stray = f"; is there a stray {delimiter!r}?" * bool(delimiter)
    for where, cells in body:
        cells += [""] * (width - len(cells))
        if any(cells[width:]) or (unnamed and any(cells[at] for at in unnamed)):
            faults.append(f"{name}, {where}: has a value in a column with no heading{stray}")
        rows.append(Row(where, cells if len(cells) == len(kept) else [cells[at] for at in kept]))
    if faults:
        raise InputError.of_all(faults)
    return [header[at] for at in kept], rows, [] if 0 in kept else [cells[0] for _, cells in body]
