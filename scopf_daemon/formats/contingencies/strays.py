"""Elements that stand outside their column of a list, as an unquoted delimiter or a stray quote leaves them."""

import re
from collections.abc import Iterator

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.tables import REMARKS, Row, Table
from scopf_daemon.grid.errors import InputError

_SEPARATOR = re.compile(r"[+;,|\n]")
_CONJUNCTION = re.compile(r"^(and|und|et|plus|&)\s+", re.IGNORECASE)
_LARGEST_USUAL_FACTOR = 10


def words_of(cell: str, elements: Elements) -> list[str]:
    """A name may hold the marks that part a list."""
    if not _SEPARATOR.search(cell) or elements.knows(cell):
        return [cell]
    return [word.strip() for word in _SEPARATOR.split(cell) if word.strip()]


def strays(entry: Entry, row: Row, table: Table, columns: dict[str, list[int]], elements: Elements) -> Iterator[str]:
    """One that is plainly a stray is a fault of the entry.

    The others are returned: a contingency may be named after a station or a plant, or numbered as the elements are.
    """
    for at in (at for column in ("id", "name", *REMARKS) for at in columns[column] if row.cells[at]):
        cell, is_next = row.cells[at], at - 1 in columns["elements"]
        holds_rows = bool(table.delimiter) and "\n" in cell and table.delimiter in cell
        words = _items(cell, elements)
        # Prose may mention an element, but what has spilt starts with one, or follows the elements directly.
        if holds_rows or any(elements.knows(word) or elements.has_form_of_id(word) for word in words[:1]):
            for word, is_plain in _listed(words, entry, holds_rows or at > columns["elements"][0], elements):
                if not is_plain:
                    yield word
                    continue
                with entry.collecting(f"{table.name}, {row.place}"):
                    raise InputError(
                        f'"{one_line(word)[:60]}" stands under {table.header[at]}, where it is not taken out; put all '
                        "elements in their column, joined by +, or reword the cell"
                    )
        if is_next:
            mentioned = (word.strip(".:").lower() for word in re.findall(r"[^\s+;,|&/()]+", cell))
            yield from (word for word in mentioned if word in elements.buses and word not in entry.elements)
    if table.delimiter and entry.elements:
        yield from _by_number(entry, row, columns, elements)


def _items(cell: str, elements: Elements) -> list[str]:
    """Ids may also be parted by spaces and conjunctions."""
    items = []
    for word in words_of(cell, elements):
        parts = [part for part in word.split() if not _CONJUNCTION.match(f"{part} ")]
        items += parts if all(map(elements.has_form_of_id, parts)) else [_CONJUNCTION.sub("", word)]
    return items


def _listed(words: list[str], entry: Entry, may_be_spilt: bool, elements: Elements) -> Iterator[tuple[str, bool]]:
    """Yield each word that names an element which the entry lacks, and whether it can be nothing but a stray."""
    kinds = {_kind(id_) for id_ in entry.elements}
    for word in words:
        meanings, is_id = elements.meanings(word), elements.has_form_of_id(word)
        if not set(meanings).isdisjoint(entry.elements):
            continue
        if may_be_spilt and (is_id or meanings):
            yield word, is_id or (not word.isdecimal() and _kind(meanings[0]) not in {"bus"} - kinds)
        elif is_id and meanings:
            yield word, _kind(meanings[0]) in kinds


def _by_number(entry: Entry, row: Row, columns: dict[str, list[int]], elements: Elements) -> Iterator[str]:
    """In "branch:25,26" the second number lands in the next column."""
    for column in ("name", "budget_factor", *REMARKS):
        for cell in (row.cells[at] for at in columns[column] if at - 1 in columns["elements"]):
            for own in entry.elements:
                other = f"{_kind(own)}:{cell}"
                if not cell.isdecimal() or other not in elements.buses or other in entry.elements:
                    continue
                # Every small factor is some element's number, so it counts only for a twin of the one that is lost.
                is_twin = set(elements.buses[other]) == set(elements.buses[own])
                if column != "budget_factor" or is_twin or int(cell) > _LARGEST_USUAL_FACTOR:
                    yield cell


def _kind(id_: str) -> str:
    return id_.partition(":")[0]
