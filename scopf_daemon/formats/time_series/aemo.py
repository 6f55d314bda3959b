"""AEMO's reports: CSV whose rows start with C for a comment, I for a table's headings and D for its data."""

import csv
import io
import re

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_settings import Layout
from scopf_daemon.formats.sheets import too_many_cells
from scopf_daemon.formats.tables import Row, Table
from scopf_daemon.formats.text import decode_text
from scopf_daemon.formats.time_series.columns import Source
from scopf_daemon.grid.errors import InputError

_START = re.compile(rb'(\xef\xbb\xbf)?("?C"?,.*\r?\n)+"?I"?,')
_OWN_CELLS = 4  # The kind of row, the report, the table and its version.
# The National Electricity Market keeps Brisbane's time, and names each interval by its end.
_MARKET_TIME = Layout(time_zone="Australia/Brisbane", time_marks="end")


def is_aemo(content: bytes) -> bool:
    return bool(_START.match(content[:4096]))


def aemo_tables(file: File, most_cells: int) -> dict[str, Source]:
    """Return the tables by name, such as "DISPATCH.REGIONSUM"."""
    text = decode_text(file.content, file.name)
    if text.count(",") + text.count("\n") > most_cells:
        raise too_many_cells(file, most_cells)
    settings = _MARKET_TIME if "NEMP" in text.partition("\n")[0] else None
    tables, reader = dict[str, tuple[str, list[str], list[Row]]](), csv.reader(io.StringIO(text))
    try:
        for cells in ([cell.strip() for cell in record] for record in reader):
            if not any(cells) or cells[0] == "C":
                continue
            name, place, own = ".".join(filter(None, cells[1:3])), f"line {reader.line_num}", cells[_OWN_CELLS:]
            if cells[0] == "I" and tables.setdefault(name, (place, own, []))[1] == own:
                continue
            if cells[0] != "D" or name not in tables or len(own) != len(tables[name][1]):
                raise InputError(f"{file.name}, {place}: does not fit the I row of its table; is the file cut short?")
            tables[name][2].append(Row(place, own))
    except csv.Error as error:
        raise InputError(f"{file.name}, line {reader.line_num}: {error}") from None
    return {
        name: Source(Table(file.name, header, rows, place, "AEMO report", ","), settings=settings)
        for name, (place, header, rows) in tables.items()
    }
