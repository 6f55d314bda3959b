"""JSON as a table: a list of objects, or an object of lists."""

import json
from typing import Any

from scopf_daemon.formats.files import File
from scopf_daemon.formats.numbers import exact
from scopf_daemon.formats.sheets import too_many_cells
from scopf_daemon.formats.tables import Row, Table
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

_LISTS = ("forecasts", "data", "results", "records")


class Absent(str):
    """Stands for a key that an entry does not have."""

    __slots__ = ()


def json_table(file: File, most_cells: int) -> Table:
    entries = _entries(_document(file), file.name)
    header: dict[str, None] = {}
    for number, entry in enumerate(entries, 1):
        if not isinstance(entry, dict):
            raise InputError(f"{file.name}, entry {number}: expected an object with valid_at, series, mw")
        if wrong := [name for name, value in entry.items() if not isinstance(value, str | None)]:
            raise InputError(f"{file.name}, entry {number}: {wrong[0][:60]} must be a number or a string")
        header |= dict.fromkeys(entry)
    if len(entries) * len(header) > most_cells:
        raise too_many_cells(file, most_cells)
    rows = [
        Row(f"entry {number}", [(entry[name] or "").strip() if name in entry else Absent() for name in header])
        for number, entry in enumerate(entries, 1)
    ]
    return Table(file.name, list(header), rows, "keys", "JSON", delimiter=",")


def _document(file: File) -> Any:
    text = decode_text(file.content, file.name)
    try:
        # Numbers stay text, so that all formats go through the same checks.
        return json.loads(text, parse_int=str, parse_float=exact, parse_constant=str, object_pairs_hook=_unique_keys)
    except json.JSONDecodeError as error:
        raise InputError(f"{file.name}, line {error.lineno}: is not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{file.name}: the JSON is nested too deeply") from None
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None


def _entries(document: Any, name: str) -> list[Any]:
    if isinstance(document, list):
        return document
    if len(found := [key for key in _LISTS if isinstance(document.get(key), list)]) == 1:
        return list(document[found[0]])
    lengths = {len(column) if isinstance(column, list) else 0 for column in document.values()}
    if len(lengths) == 1 and 0 not in lengths:
        return [dict(zip(document, values, strict=True)) for values in zip(*document.values(), strict=True)]
    raise InputError(f'{name}: expected a list of forecasts, {{"forecasts": [...]}}, or columns of equal length')


def _unique_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    members: dict[str, object] = {}
    for name, value in pairs:
        if name in members:
            raise InputError(f"an object has the key {name[:60]!r} twice")
        members[name] = value
    return members
