"""Our own lists: TOML, and tables."""

import re
import tomllib
from collections.abc import Callable, Iterable, Iterator

from pydantic import ValidationError

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Lines
from scopf_daemon.formats.contingencies.settings import Definition
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import did_you_mean
from scopf_daemon.formats.section import Section
from scopf_daemon.formats.tables import REMARKS, NoHeader, Table, read_table
from scopf_daemon.formats.text import decode_text
from scopf_daemon.formats.validation_errors import describe
from scopf_daemon.grid.errors import InputError

_COLUMNS = {"id": "id", "contingency": "id", "name": "name", "element": "elements", "elements": "elements"}
_COLUMNS |= {name: name for name in ("budget_factor", "probability", *REMARKS)}


class _Document(Section):
    contingency: tuple[Definition, ...]


def read_toml(file: File, elements: Elements) -> Iterator[Entry]:
    text = decode_text(file.content, file.name)
    try:
        definitions = _Document.model_validate(tomllib.loads(text)).contingency
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file.name}: not valid TOML: {error}") from None
    except ValidationError as error:
        raise InputError(describe(error, file.name)) from None
    return defined(definitions, elements, Lines(file.name, text).place_of)


def defined(definitions: Iterable[Definition], elements: Elements, place_of: Callable[[str], str]) -> Iterator[Entry]:
    for one in definitions:
        id_ = one.id or one.name or " + ".join(one.elements)
        place = place_of(one.id or one.name or one.elements[0])
        entry = Entry(place, id_, one.name or "", budget_factor=one.budget_factor, probability=one.probability)
        for word in one.elements:
            with entry.collecting(place_of(word)):
                entry.elements.append(elements.find(word))
        yield entry


def read_rows(file: File, elements: Elements) -> Iterator[Entry]:
    """Rows with one id are one contingency."""
    try:
        table = read_table(file, lambda cells: "elements" in map(_column, cells))
    except NoHeader as error:
        raise InputError(
            f"{error}; expected id and elements, and optionally name, budget_factor, probability"
        ) from None
    if unknown := [heading for heading in table.header if not _column(heading)]:
        hint = did_you_mean(unknown[0], _COLUMNS)
        raise InputError(f'{file.name}, {table.header_place}: unknown column "{unknown[0][:60]}"{hint}')
    entries: dict[str, Entry] = {}
    for row in table.rows:
        cells = {_column(heading): cell for heading, cell in zip(table.header, row.cells, strict=True) if cell}
        place, id_ = f"{file.name}, {row.place}", cells.get("id") or cells.get("name") or cells.get("elements", "")
        entry = entries.setdefault(id_, Entry(place, id_, cells.get("name", "")))
        with entry.collecting(place):
            _weigh(entry, cells, table)
            if "elements" not in cells:
                raise InputError("names no element")
        for word in _words(cells.get("elements", ""), elements):
            with entry.collecting(place):
                entry.elements.append(elements.find(word))
    return iter(entries.values())


def _column(heading: str) -> str:
    return _COLUMNS.get(re.sub(r"[\s-]+", "_", heading.lower()), "")


def _words(cell: str, elements: Elements) -> list[str]:
    """A name may hold the marks that part a list."""
    if not re.search(r"[+;,|]", cell) or elements.knows(cell):
        return [cell] * bool(cell)
    return [word.strip() for word in re.split(r"[+;,|]", cell) if word.strip()]


def _weigh(entry: Entry, cells: dict[str, str], table: Table) -> None:
    for column in ("budget_factor", "probability"):
        if column in cells:
            is_percent = column == "probability" and cells[column].endswith("%")
            value = table.number(cells[column].removesuffix("%" * is_percent).strip(), column) / 100**is_percent
            if value <= 0 or (column == "probability" and value > 1):
                raise InputError(f"{column} must be above 0{' and at most 1' * (column == 'probability')}")
            if getattr(entry, column) not in (None, value):
                raise InputError(f"an earlier row has another {column}")
            setattr(entry, column, value)
    if entry.budget_factor and entry.probability:
        raise InputError("give a budget_factor or a probability, not both")
