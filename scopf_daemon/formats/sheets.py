"""The cells of xlsx and Parquet files, as text."""

import io
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any

from scopf_daemon.formats.archives import TooLarge, unzip
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.numbers import Exact, exact
from scopf_daemon.grid.errors import InputError

Record = tuple[str, list[str]]  # where it stands, and its trimmed cells

_BYTES_PER_CELL = 100
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


class Repeated(Exact):
    """A cell that is merged with the one above it. Only that one may show a decimal mark."""

    __slots__ = ()


def too_many_cells(file: File, most_cells: int) -> TooLarge:
    return TooLarge(f"{file.name}: has more than {most_cells:,} cells; send it in parts")


def workbook_sheets(file: File, most_cells: int, fills_merged: bool = False) -> dict[str, list[Record]]:
    """With `fills_merged`, a cell that is merged over several rows stands in each of them that is not empty."""
    import openpyxl  # type: ignore[import-untyped,unused-ignore]

    merged = dict[str, list[bytes]]()
    for part in unzip(file, _BYTES_PER_CELL * most_cells):
        if fills_merged:
            merged[part.name.removeprefix(f"{file.name}/")] = _MERGED.findall(part.content)
        if "/worksheets/" in part.name and (formula := _UNCALCULATED.search(part.content)):
            raise InputError(
                f"{file.name}, cell {formula[1].decode()}: its formula was never calculated; open the file and save it"
            )
    sheets, cells = dict[str, list[Record]](), 0
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(file.content), read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers declare too few rows
                records = sheets[sheet.title] = []
                prefix = f"sheet {sheet.title}, " * (len(book.worksheets) > 1)
                # A sheet that is streamed does not offer its merged ranges.
                merged_cells = _MergedCells(merged[sheet._worksheet_path] if fills_merged else ())
                for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    if (cells := cells + max(len(values), 1)) > most_cells:
                        raise too_many_cells(file, most_cells)
                    if any(texts := [_text(value) for value in values]):
                        records.append((f"{prefix}row {number}", merged_cells.filled(number, texts)))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part causes
        raise InputError(f"{file.name}: is not a readable xlsx workbook: {one_line(str(error))[:200]}") from None
    return sheets


class _MergedCells:
    """A workbook keeps the value of a merged range in its first cell alone."""

    def __init__(self, ranges: Iterable[bytes]) -> None:
        from openpyxl.utils import range_boundaries  # type: ignore[import-untyped,unused-ignore]

        self._starting = defaultdict[int, list[tuple[int, int]]](list)  # by row: the column, and the last row
        self._open: dict[int, tuple[str, int]] = {}  # by column: the value, and the last row
        for cells in ranges:
            column, first, _, last = range_boundaries(cells.decode())
            self._starting[first].append((column - 1, last))

    def filled(self, row: int, texts: list[str]) -> list[str]:
        """Rows must come in order."""
        self._open = {column: held for column, held in self._open.items() if held[1] >= row}
        for column, (text, _) in self._open.items():
            texts += [""] * (column + 1 - len(texts))
            texts[column] = texts[column] or (text and Repeated(text))
        self._open |= {at: (texts[at], last) for at, last in self._starting.get(row, ()) if at < len(texts)}
        return texts


def parquet_records(file: File, most_cells: int) -> list[Record]:
    import pyarrow as pa  # type: ignore[import-untyped,unused-ignore]
    import pyarrow.parquet as pq  # type: ignore[import-untyped,unused-ignore]

    try:
        facts = pq.read_metadata(pa.BufferReader(file.content))
        size = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        if facts.num_rows * facts.num_columns > most_cells or size > _BYTES_PER_CELL * most_cells:
            raise too_many_cells(file, most_cells)
        schema = facts.schema.to_arrow_schema()
        if nested := [field.name for field in schema if pa.types.is_nested(field.type)]:
            raise InputError(f"{file.name}: column {nested[0][:60]!r} holds lists or records, not single values")
        # As dictionaries, repeated strings are held once.
        parquet = pq.ParquetFile(pa.BufferReader(file.content), read_dictionary=schema.names)
        # pandas writes a frame's index last, under a name of its own if it has none.
        order = sorted(range(len(schema)), key=lambda at: schema.names[at] != "__index_level_0__")
        records = [("header", [schema.names[at].replace("__index_level_0__", "").strip() for at in order])]
        for batch in parquet.iter_batches(use_threads=False):
            if (len(records) + len(batch) - 1) * len(order) > most_cells:
                raise too_many_cells(file, most_cells)
            rows = zip(*(_column(batch.column(at)) for at in order), strict=True)
            records += [(f"row {number}", list(cells)) for number, cells in enumerate(rows, len(records))]
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
        raise InputError(f"{file.name}: is not a readable Parquet file: {one_line(str(error))[:200]}") from None
    return records


def _column(array: Any) -> Iterator[str]:
    if hasattr(array, "dictionary"):
        texts = list(_column(array.dictionary))
        return ("" if index is None else texts[index] for index in array.indices.to_pylist())
    if str(array.type) == "float":  # by its shortest digits, so that 0.1 stays 0.1
        array = array.cast("string").cast("double")
    return map(_text, array.to_pylist())


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float() if math.isnan(value):
            return ""
        case int() | float() | Decimal():
            return exact(str(value).removesuffix(".0"))
        case date() | time():
            return value.isoformat()
        case timedelta():
            return f"PT{value.total_seconds():.0f}S"
        case bytes():
            return value.decode().strip()
    return str(value).strip()
