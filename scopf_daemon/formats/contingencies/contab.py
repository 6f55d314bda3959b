"""MATPOWER's change tables: rows of label, probability, table, row, column, kind of change and value."""

import re
from collections.abc import Iterator

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Listing, Unsupported
from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.matpower.matlab import code_lines
from scopf_daemon.formats.networks.matpower.reader import CODE_PAGE, ISOLATED
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.grid.errors import InputError

_TABLES = "BUS GEN BRCH AREABUS AREAGEN AREABRCH LOAD AREALOAD GENCOST AREAGENCOST"
_CONSTANTS = {f"CT_T{name}": number for number, name in enumerate(_TABLES.split(), 1)}
_CONSTANTS |= {"CT_REP": 1, "CT_REL": 2, "CT_ADD": 3, "BR_STATUS": 11, "GEN_STATUS": 8, "BUS_TYPE": 2, "NONE": ISOLATED}
_CONSTANTS |= {"PD": 3, "QD": 4, "CT_LOAD_ALL_PQ": 1, "CT_LOAD_FIX_PQ": 2}
_BUS, _GEN, _BRANCH, _LOAD = (_CONSTANTS[f"CT_T{name}"] for name in ("BUS", "GEN", "BRCH", "LOAD"))
_REPLACE, _SCALE = 1, 2
_HARMLESS_CODE = r"[;\s]*(function\b.*|define_constants|end|return|\[.*\]\s*=\s*idx_\w+)?[;\s]*"


def read_contab(file: File, elements: Elements) -> Listing:
    entries: dict[float | str, Entry] = {}
    for line, words in _rows(file):
        place = f"{file.name}, line {line}"
        entry = entries.setdefault(_label(words[0]), Entry(place, f"contab:{words[0]}"))
        with entry.collecting(place):
            if len(words) != 7:
                raise InputError(f"expected 7 columns, not {len(words)}")
            probability, table, row, column, change, value = (_number(word) for word in words[1:])
            if not 0 <= probability <= 1:
                raise InputError(f"{words[1]} is not a probability")
            entry.probability = entry.probability or probability or None
            entry.elements.append(_element(elements, table, row, column, (change, value)))
    return Listing(file.name, list(entries.values()))


def _label(word: str) -> float | str:
    """To MATLAB, 1 and 1.0 are one label."""
    try:
        return float(word)
    except ValueError:
        return word


def _rows(file: File) -> Iterator[tuple[int, list[str]]]:
    is_inside, tables = False, 0
    for number, code in code_lines(decode_text(file.content, file.name, fallback_encoding=CODE_PAGE)):
        if not is_inside and (start := re.match(r"\s*\w+\s*=\s*\[", code)) and not tables:
            is_inside, tables, code = True, 1, code[start.end() :]
        if is_inside:
            rows, closing, code = code.partition("]")
            yield from ((number, words) for row in rows.split(";") if (words := row.replace(",", " ").split()))
            is_inside = not closing
        if not re.fullmatch(_HARMLESS_CODE, code):
            raise InputError(f"{file.name}, line {number}: code is not run; write the table out as one matrix")
    if is_inside:
        raise InputError(f"{file.name}: the table has no closing ]; is the file cut short?")


def _number(word: str) -> float:
    try:
        return float(_CONSTANTS.get(word, word))
    except ValueError:
        raise Unsupported(f"a change with {word[:40]}") from None


def _element(elements: Elements, table: float, row: float, column: float, change: tuple[float, float]) -> str:
    """The row counts in the case's own order, whatever its format."""
    network, is_zeroed = elements.network, change in ((_REPLACE, 0), (_SCALE, 0))
    if is_zeroed and (table, column) == (_BRANCH, _CONSTANTS["BR_STATUS"]):
        return _at(network.branches.ids, row, "branches")
    if is_zeroed and (table, column) == (_GEN, _CONSTANTS["GEN_STATUS"]):
        return _at(elements.groups["generators"], row, "units")
    if is_zeroed and table == _LOAD and column in (1, 2):
        return f"load:{short_id(_at(network.buses.ids, row, 'buses'))}"
    if (table, column, *change) == (_BUS, _CONSTANTS["BUS_TYPE"], _REPLACE, ISOLATED):
        return _at(network.buses.ids, row, "buses")
    raise Unsupported("a change other than the loss of a branch, a unit, a load or a bus")


def _at(ids: tuple[str, ...], row: float, what: str) -> str:
    if not 1 <= row <= len(ids) or row % 1:
        raise InputError(f"there is no row {row:g}; the case's {what} are rows 1 to {len(ids)}")
    return ids[int(row) - 1]
