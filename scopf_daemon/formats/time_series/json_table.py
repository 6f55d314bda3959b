"""JSON as tables: each list of objects, object of columns or list of rows in it, at any depth."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from scopf_daemon.formats.files import File
from scopf_daemon.formats.json_text import parse_json
from scopf_daemon.formats.numbers import exact
from scopf_daemon.formats.sheets import too_many_cells
from scopf_daemon.formats.tables import Row, Table
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

Path = tuple[str, ...]
Entry = dict[Path, str]  # The single values of one object, by their keys from the top of the document.

_DEEPEST = 20


class Absent(str):
    """Stands for a key that an entry does not have."""

    __slots__ = ()


class NotText(str):
    """Stands for true, false, or a list of single values."""

    __slots__ = ()


@dataclass
class JsonList:
    """All entries under one path. Each has the single values of the objects around it too, as RTE's type."""

    path: Path
    entries: list[tuple[Entry, tuple[Entry, ...]]] = field(default_factory=list)

    def headings(self) -> tuple[dict[Path, str], dict[Path, str]]:
        """Those of the entries' own keys, and of the keys around them. A name goes to the innermost that has it."""
        own = dict.fromkeys(key for entry, _ in self.entries for key in entry)
        outer = {id(one): one for _, around in self.entries for one in reversed(around)}
        names: dict[str, Path] = {}
        for key in (*sorted(own, key=len), *dict.fromkeys(key for one in outer.values() for key in one)):
            names[key[-1] if key[-1] not in names else ".".join(key if key[1:] else ("", *key))] = key
        by_key = {key: name for name, key in names.items()}
        return {key: by_key[key] for key in own if key in by_key}, {k: n for k, n in by_key.items() if k not in own}

    def table(self, file: File, most_cells: int) -> tuple[Table, set[str]]:
        """Return also the headings that are of the objects around the entries."""
        own, outer = self.headings()
        if len(self.entries) * (len(own) + len(outer)) > most_cells:
            raise too_many_cells(file, most_cells)
        rows, absent = [], Absent()
        for number, (entry, around) in enumerate(self.entries, 1):
            inherited = [next((one[key] for one in around if key in one), absent) for key in outer]
            rows.append(Row(f"entry {number}", [*(entry.get(key, absent) for key in own), *inherited]))
        header = [*own.values(), *outer.values()]
        return Table(file.name, header, rows, "keys", "JSON", delimiter=","), set(outer.values())


def json_lists(file: File) -> list[JsonList]:
    lists: dict[Path, JsonList] = {}
    document = parse_json(decode_text(file.content, file.name), file.name, exact)
    if isinstance(document, list) and (odd := [n for n, one in enumerate(document, 1) if not isinstance(one, dict)]):
        raise InputError(f"{file.name}, entry {odd[0]}: expected an object with valid_at, series, mw")
    try:
        for path, entry, around in _entries(document, (), ()):
            lists.setdefault(path, JsonList(path)).entries.append((entry, around))
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    if not lists and (document == [] or [] in document.values()):
        raise InputError(f"{file.name}: holds no forecasts")
    if not lists:
        raise InputError(
            f'{file.name}: expected a list of forecasts, {{"forecasts": [...]}}, or columns of equal length'
        )
    return list(lists.values())


def _entries(node: Any, path: Path, around: tuple[Entry, ...]) -> Iterator[tuple[Path, Entry, tuple[Entry, ...]]]:
    for number, item in enumerate(node if isinstance(node, list) else [node], 1):
        if not isinstance(item, dict):
            raise InputError(f"entry {number} of {'.'.join(path)[:80]}: expected an object like the others")
        entry, lists = dict[Path, str](), dict[Path, list[Any]]()
        _flatten(item, path, entry, lists)
        if isinstance(node, list):
            yield path, entry, around
        for inner, items in lists.items():
            yield from _entries(items, inner, (entry, *around))


def _flatten(item: dict[str, Any], path: Path, entry: Entry, lists: dict[Path, list[Any]]) -> None:
    """Sort an object's members, and those of the objects in it, into single values and lists of objects."""
    if len(path) > _DEEPEST:
        raise InputError("the JSON is nested too deeply")
    columns = defaultdict[int, dict[str, list[Any]]](dict)
    for key, value in item.items():
        if isinstance(value, dict):
            _flatten(value, (*path, key), entry, lists)
        elif not isinstance(value, list):
            entry[*path, key] = NotText(str(value).lower()) if isinstance(value, bool) else (value or "").strip()
        elif any(isinstance(one, dict) for one in value):
            lists[*path, key] = value
        elif value and all(isinstance(one, list) for one in value):
            lists[*path, key] = _named_rows(item, key)
        elif value:
            columns[len(value)][key] = value
    for of_length in columns.values():
        if len(of_length) > 1 and len(columns) == 1:
            lists[*path, ""] = [dict(zip(of_length, row, strict=True)) for row in zip(*of_length.values(), strict=True)]
        else:
            entry |= {(*path, key): NotText("a list") for key in of_length}


def _named_rows(item: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Rows that are lists have their headings beside them, as in ERCOT's API, or are pairs of a time and a value."""
    names = next((item[name] for name in ("fields", "columns") if isinstance(item.get(name), list)), ["time", key])
    names = [str(name.get("name") if isinstance(name, dict) else name) for name in names]
    if any(len(row) != len(names) for row in item[key]):
        return [{key: True}]
    return [dict(zip(names, row, strict=True)) for row in item[key]]
