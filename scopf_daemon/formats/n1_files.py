"""The N-1 table as CSV, and as a workbook."""

import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.set_point_table import csv_text
from scopf_daemon.formats.text import write_bytes
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.result import Result, TableRow

COLUMNS = tuple(field.name for field in fields(TableRow))
_DIGITS = 6
_MOST_SHEET_ROWS, _WIDEST_COLUMN = 1_048_575, 60
_FILLS = {"critical": "F8CBAD", "warning": "FFE699", "advisory": "DDEBF7", "unknown": "D9D2E9"}
_FORMATS = {"probability": "0.0%", "loading_percent": "0.0", "base_loading_percent": "0.0"}


def check_table_name(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"{path}: the N-1 table is written as .csv or .xlsx")


def write_table(result: Result, path: Path, verdict: Mapping[str, str]) -> None:
    """`verdict` is for the workbook's second sheet."""
    check_table_name(path)
    write_bytes(path, table_csv(result).encode() if path.suffix.lower() == ".csv" else table_workbook(result, verdict))


def table_csv(result: Result) -> str:
    return csv_text(COLUMNS, (dict(zip(COLUMNS, _cells(row), strict=True)) for row in result.n1_table))


def table_workbook(result: Result, verdict: Mapping[str, str]) -> bytes:
    from openpyxl import Workbook

    if len(result.n1_table) > _MOST_SHEET_ROWS:
        raise InputError(f"the N-1 table has {len(result.n1_table):,} rows, more than a sheet holds; write it as .csv")
    book, content = Workbook(write_only=True), io.BytesIO()
    _add_sheet(book, "N-1", COLUMNS, [_cells(row) for row in result.n1_table])
    _add_sheet(book, "Verdict", ("item", "text"), list(verdict.items()))
    lost = sorted((one for one in result.contingencies if one.lost_load_mw), key=lambda one: -(one.lost_load_mw or 0))
    rows = [(one.id, one.name, one.lost_load_mw, one.lost_generation_mw) for one in lost]
    _add_sheet(book, "Lost load", ("contingency", "contingency_name", "lost_load_mw", "lost_generation_mw"), rows)
    book.save(content)
    return content.getvalue()


def _cells(row: TableRow) -> list[Any]:
    values = (getattr(row, name) for name in COLUMNS)
    return [float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value for value in values]


def _add_sheet(book: Any, title: str, columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font, PatternFill
    from openpyxl.utils import get_column_letter

    sheet, bold = book.create_sheet(title), Font(bold=True)
    fills = {level: PatternFill("solid", fgColor=colour) for level, colour in _FILLS.items()}
    for at, column in enumerate(columns):
        longest = max((len(row[at]) for row in rows if isinstance(row[at], str)), default=0)
        sheet.column_dimensions[get_column_letter(at + 1)].width = min(
            max(longest, len(column) + 2) + 2, _WIDEST_COLUMN
        )
    sheet.freeze_panes, sheet.auto_filter.ref = "A2", f"A1:{get_column_letter(len(columns))}{len(rows) + 1}"

    def cells(values: Iterable[Any], is_heading: bool) -> Iterable[Any]:
        for column, value in zip(columns, values, strict=True):
            cell = WriteOnlyCell(sheet, one_line(value) if isinstance(value, str) else value)
            if isinstance(value, str):  # A name such as "=A1", "1-2" or "007" must stay what it is.
                cell.data_type, cell.number_format = "s", "@"
            elif value is not None:
                cell.number_format = _FORMATS.get(column, "#,##0.0" if abs(value) >= 10 else "0.000")
            if is_heading:
                cell.font = bold
            elif column == "level" and value in fills:
                cell.fill = fills[value]
            yield cell

    for number, row in enumerate((columns, *rows)):
        sheet.append(list(cells(row, number == 0)))
