"""A small table that adds costs, ramps and limits to a network."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import did_you_mean, one_line, some_of
from scopf_daemon.formats.networks.amended_tables import COLUMNS, Entry, amend_branches, amend_buses, amend_units
from scopf_daemon.formats.tables import REMARKS, NoHeader, Table, read_table
from scopf_daemon.grid.arrays import Flags
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Branches, Buses, Generators, Network

_KEYS = ("id", "name")
_KIND_OF = {column: kind for kind, columns in COLUMNS.items() for column in columns}
_OTHER_SPELLINGS = {"x": "longitude", "y": "latitude", "lon": "longitude", "lat": "latitude", "element": "id"}
_UNBOUNDED = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_MOST_HINTS = 50  # each is a search through all names


def amend(network: Network, table: File) -> Network:
    """`network` has all of the case's rows. An empty cell leaves a value as it is."""
    sheet = read_amendments(table)
    faults = list(_heading_faults(sheet))
    entries = _entries(sheet, network, faults)
    units = amend_units(network.generators, entries["unit"], network.base_mva, faults)
    branches = amend_branches(network.branches, entries["branch"], network.base_mva, faults)
    buses = amend_buses(network.buses, entries["bus"], faults)
    priced = np.zeros(len(units), bool)
    priced[[entry.row for entry in entries["unit"] if {"cost_per_mwh", "cost_quadratic"} & entry.values.keys()]] = True
    gains_costs = not network.has_costs and any(key.startswith("cost") for one in entries["unit"] for key in one.values)
    unpriced = ~priced & (units.p_max > units.p_min) & ~units.is_converter & gains_costs
    if not faults and (free := _ids(units, unpriced & units.in_service)):
        faults.append(
            f"{table.name}: the case has no costs, so these units would give their power for free: {free}; "
            "give each a cost_per_mwh (0 if it is free), or equal limits to hold it"
        )
    if faults:
        raise InputError.of_all(faults)
    idle = _ids(units, unpriced)
    notes = (f"units that are out of service have no cost, and are free if they are switched on: {idle}",) * bool(idle)
    return replace(
        network,
        generators=units,
        branches=branches,
        buses=buses,
        has_costs=network.has_costs or gains_costs,
        notes=(*network.notes, *notes, *sheet.notes()),
    )


def read_amendments(file: File) -> Table:
    try:
        return read_table(
            file,
            lambda cells: any(_column(cell) in _KEYS for cell in cells) and sum(map(bool, cells)) > 1,
            fills_merged=True,
        )
    except NoHeader as error:
        raise InputError(f"{error}; expected id or name, and any of {', '.join(_KIND_OF)}") from None


def amends(headings: Sequence[str]) -> bool:
    return any(_column(heading) in _KIND_OF for heading in headings)


def _column(heading: str) -> str:
    """`Rating (MVA)` is `rating_mva`, and so is `RatingMVA`."""
    letters = re.sub(r"[\W_]", "", heading.lower())
    known = {column.replace("_", ""): column for column in (*_KIND_OF, *_KEYS, *REMARKS)} | _OTHER_SPELLINGS
    return known.get(letters, "")


def _heading_faults(sheet: Table) -> Iterator[str]:
    place, seen = f"{sheet.name}, {sheet.header_place}", dict[str, str]()
    for heading in sheet.header:
        if not (column := _column(heading)):
            longer = [known for known in _KIND_OF if heading and known.startswith(heading.lower())]
            hint = f'; did you mean "{longer[0]}"?' if longer else did_you_mean(heading, _KIND_OF)
            choices = hint or f"; the columns are {', '.join((*_KEYS, *_KIND_OF, REMARKS[0]))}"
            yield f'{place}: unknown column "{one_line(heading)[:60]}"{choices}'
        elif column not in REMARKS and seen.setdefault(column, heading) != heading:
            yield f'{place}: "{seen[column]}" and "{heading}" are the same column'


def _entries(sheet: Table, network: Network, faults: list[str]) -> dict[str, list[Entry]]:
    """By kind of element. Rows about one element are joined."""
    columns, index = [_column(heading) for heading in sheet.header], _Index(network)
    found: dict[str, dict[str, Entry]] = {kind: {} for kind in COLUMNS}
    for row in sheet.rows:
        place = f"{sheet.name}, {row.place}"
        cells = {column: cell for column, cell in zip(columns, row.cells, strict=True) if cell}
        values = {}
        for column in filter(_KIND_OF.__contains__, cells):
            try:
                values[column] = _number(sheet, cells[column], column)
            except InputError as error:
                faults.append(f"{place}: {error}")
        try:
            kind, element = index.find(cells, {_KIND_OF[column] for column in cells if column in _KIND_OF})
        except InputError as error:
            faults.append(f"{place}: {error}")
            continue
        entry = found[kind].setdefault(element, Entry(f"{place}: {element}", index.rows[kind][element], {}))
        for column, value in values.items():
            if column not in COLUMNS[kind]:
                faults.append(f"{place}: {element} is a {kind}, and {column} is for a {_KIND_OF[column]}")
            elif entry.values.setdefault(column, value) != value:
                faults.append(f"{place}: {element} has another {column} in an earlier row")
    return {kind: list(entries.values()) for kind, entries in found.items()}


def _number(sheet: Table, cell: str, column: str) -> float:
    may_be_infinite = column.endswith(("_mw", "_mvar", "_mva", "_minute"))
    value = float(cell) if may_be_infinite and _UNBOUNDED.fullmatch(cell) else sheet.number(cell, column)
    if column.startswith(("rating", "emergency", "ramp")):
        if value < 0:
            raise InputError(f"{column} {cell} is negative; write 0 for no limit")
        return value or math.inf
    if column.endswith("_pu") and not 0 <= value <= 2:
        raise InputError(f"{column} {cell} is not a voltage in per unit, such as 1.05")
    if column == "cost_quadratic" and value < 0:
        raise InputError(f"{column} {cell} is negative")
    return value


class _Index:
    """The elements by id, by name and by the file's other words for them."""

    def __init__(self, network: Network) -> None:
        tables: dict[str, Generators | Branches | Buses] = {
            "unit": network.generators,
            "branch": network.branches,
            "bus": network.buses,
        }
        self.rows = {kind: {id_: row for row, id_ in enumerate(table.ids)} for kind, table in tables.items()}
        self.rows["bus"] |= {bus.id: self.rows["bus"][bus.into] for bus in network.merged_buses}
        names = [pair for table in tables.values() for pair in zip(table.names, table.ids, strict=True)]
        names += [(bus.name, bus.id) for bus in network.merged_buses]
        self._kinds = {id_: kind for kind, rows in self.rows.items() for id_ in rows}
        self._groups = {word: group for group in network.groups for word in (group.id, group.name)}
        self._words = [*self._kinds, *(name for name, _ in names)]
        self._hints = 0
        self._by_name: dict[str, list[str]] = {}
        numbers = [(id_.partition(":")[2], id_) for id_ in self.rows["bus"]]
        for word, id_ in dict.fromkeys((*names, *network.aliases.items(), *numbers, *((i, i) for i in self._kinds))):
            if id_ in self._kinds and id_ not in (ids := self._by_name.setdefault(_plain(word), [])):
                ids.append(id_)

    def find(self, cells: Mapping[str, str], kinds: set[str]) -> tuple[str, str]:
        """(kind, id). The kinds that the row's values are for settle a name that a bus and its unit share."""
        word = cells.get("id") or cells.get("name")
        if word is None:
            raise InputError("there is no id or name")
        ids = [word] if word in self._kinds else self._by_name.get(_plain(word), [])
        ids = [id_ for id_ in ids if self._kinds[id_] in kinds] or ids
        if not ids:
            raise InputError(self._unknown(word))
        if len(ids) > 1 and kinds:
            raise InputError(f'several elements are named "{one_line(word)}"; use their ids: {some_of(ids)}')
        kind = self._kinds[ids[0]]
        named = [id_ for id_ in self._by_name.get(_plain(cells.get("name", "")), []) if self._kinds[id_] == kind]
        if named and ids[0] not in named:
            raise InputError(f'"{one_line(cells["name"])}" is the name of {some_of(named)}, not of {ids[0]}')
        return kind, ids[0]

    def _unknown(self, word: str) -> str:
        if group := self._groups.get(word):
            return f"{group.id} is modelled by several branches; give each a row: {', '.join(group.members)}"
        self._hints += 1
        hint = did_you_mean(word[:60], self._words) if self._hints <= _MOST_HINTS else ""
        return f'the case has no unit, branch or bus "{one_line(word)[:60]}"{hint}'


def _plain(word: str) -> str:
    return normalize("NFC", one_line(word)).casefold()


def _ids(units: Generators, chosen: Flags) -> str:
    return some_of([units.ids[row] for row in np.flatnonzero(chosen)])
