"""A case's elements, found by the words and numbers that lists use for them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import cached_property
from unicodedata import normalize

import numpy as np

from scopf_daemon.formats.contingencies.settings import Filter
from scopf_daemon.formats.messages import did_you_mean, one_line, some_of
from scopf_daemon.grid.arrays import Flags, Indices
from scopf_daemon.grid.equipment import Consumer, Group, Link, MergedBus, short_id
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

_MOST_HINTS = 50  # each is a search through all names


class Elements:
    """Of a network with all of its rows."""

    def __init__(self, network: Network) -> None:
        self.network, buses, branches, units = network, network.buses, network.branches, network.generators
        self.row = {id_: row for row, id_ in enumerate(buses.ids)}
        self.row |= {one.id: self.row[one.into] for one in network.merged_buses}
        self.buses: dict[str, tuple[int, ...]] = {id_: (row,) for id_, row in self.row.items()}  # of each element
        self.buses |= zip(
            branches.ids, zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True), strict=True
        )
        self.buses |= {id_: (bus,) for id_, bus in zip(units.ids, units.bus.tolist(), strict=True)}
        self.buses |= {one.id: (self.row[one.bus],) for one in network.consumers}
        self.buses |= {f"load:{short_id(id_)}": (row,) for row, id_ in enumerate(buses.ids)}
        self.parts = {one.id: one.members for one in network.groups} | {one.id: one.converters for one in network.links}
        self.buses |= {
            id_: tuple(dict.fromkeys(bus for part in parts for bus in self.buses[part]))
            for id_, parts in self.parts.items()
        }
        self._whole = {member: group.id for group in network.groups for member in group.members}
        self._hints = 0

    @cached_property
    def names(self) -> dict[str, str]:
        network = self.network
        tables = (network.buses, network.branches, network.generators)
        others: tuple[MergedBus | Consumer | Group | Link, ...]
        others = (*network.merged_buses, *network.consumers, *network.groups, *network.links)
        names = {id_: name for table in tables for id_, name in zip(table.ids, table.names, strict=True)}
        loads = {f"load:{short_id(id_)}": f"Load at {names[id_]}" for id_ in network.buses.ids}
        return names | loads | {one.id: one.name for one in others}

    @cached_property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """A transformer of three windings is one branch, and so is a DC link."""
        network, units = self.network, self.network.generators
        alternating = tuple(dict.fromkeys(self._whole.get(id_, id_) for id_ in network.branches.ids))
        links = tuple(link.id for link in network.links)
        return {
            "branches": alternating + links,
            "ac_branches": alternating,
            "generators": units.take(~units.is_converter).ids,
            "links": links,
            "loads": tuple(f"load:{short_id(id_)}" for id_ in network.buses.take(network.buses.load != 0).ids),
            "buses": network.buses.take(np.isfinite(network.buses.v_max)).ids,
        }

    @cached_property
    def bus_numbers(self) -> Indices:
        """As `bus` counts them; -1 where a bus has none."""
        buses = self.network.buses
        words = buses.names if self._is_named_by_numbers else map(short_id, buses.ids)
        return np.array([int(word) if word.isdecimal() else -1 for word in words])

    def knows(self, word: str) -> bool:
        return word in self.network.aliases or _plain(word) in self._by_word

    def meanings(self, word: str) -> list[str]:
        """Every element that has this id, alias or name."""
        alias = self.network.aliases.get(word)
        return [alias] if alias else self._by_word.get(_plain(word), [])

    def has_form_of_id(self, word: str) -> bool:
        """Whether or not the case has such an element."""
        kind, _, rest = word.lower().partition(":")
        return word in self.buses or (kind in self._kinds and bool(rest) and " " not in rest)

    def find(self, word: str, among: Iterable[str] = ()) -> str:
        """By id, by another word that the file has for it, or by name. `among` adds to the hints."""
        if word in self.buses:
            return word
        if self.network.aliases.get(word) in self.buses:
            return self.network.aliases[word]
        ids = self._by_word.get(_plain(word), [])
        if len(ids) > 1:
            raise InputError(f'several elements are named "{one_line(word)}"; use their ids: {some_of(ids)}')
        if not ids:
            raise InputError(f'the case has no element "{one_line(word)[:80]}"{self.nearest(word, among)}')
        return ids[0]

    def nearest(self, word: str, among: Iterable[str] = ()) -> str:
        self._hints += 1
        if self._hints > _MOST_HINTS:
            return ""
        kind, _, number = word.partition(":")
        rows = {"branch": self.network.branches.ids, "gen": self.groups["generators"]}.get(kind, ())
        if number.isdecimal() and rows[:1] == (f"{kind}:1",):
            return f"; its ids run from {rows[0]} to {rows[-1]}"
        words = {_plain(one): one for one in (*self.network.aliases, *self.names.values(), *self.names, *among)}
        close = [f'"{words[one]}"' for one in get_close_matches(_plain(word)[:80], words, 3, 0.5)]
        return f"; the nearest are {', '.join(close)}" if close else ""

    def bus(self, word: str) -> str:
        """By number or name. Where all buses are named by numbers, as in converted files, those count."""
        named = [id_ for id_ in self._by_word.get(_plain(word), ()) if id_ in self.row]
        if f"bus:{word}" in self.row and not self._is_named_by_numbers:
            return f"bus:{word}"
        if not named and (parts := word.rsplit(maxsplit=1))[1:]:  # PSS/E adds the base voltage to a name
            kv, same = self.network.buses.base_kv, self._by_word.get(_plain(parts[0]), ())
            digits = parts[1].rstrip("0").rstrip(".") if "." in parts[1] else parts[1]
            named = [id_ for id_ in same if id_ in self.row and f"{kv[self.row[id_]]:g}" == digits]
        if len(named) > 1:
            raise InputError(f'several buses are named "{word}": {some_of(named)}')
        if not named:
            numbers = [self.names[id_] if self._is_named_by_numbers else short_id(id_) for id_ in self.row]
            close = get_close_matches(word, [*numbers, *self.network.buses.names], 3, 0.5)
            raise InputError(f"the case has no bus {word[:80]}" + f"; the nearest are {', '.join(close)}" * bool(close))
        return named[0]

    def branch(self, ends: Sequence[str], circuit: str) -> str:
        """Between two buses, or three. Where a format has no circuit ids, parallel branches count from 1."""
        rows, labels = {self.row[bus] for bus in ends}, self._labels
        at_first = self._at[self.row[ends[0]]]
        if len(ends) == 2:
            found = [id_ for id_ in at_first if set(self.buses[id_]) == rows and id_ not in self.parts]
            found += [id_ for id_ in at_first if rows < set(self.buses[id_]) and labels[id_].startswith("&")]
        else:
            found = [id_ for id_ in at_first if rows < set(self.buses[id_])]
        if not found:
            others = sorted({short_id(self.network.buses.ids[bus]) for id_ in at_first for bus in self.buses[id_]})
            others = [other for other in others if other != short_id(ends[0])]
            raise InputError(f"no branch joins {' and '.join(ends)}; those of {ends[0]} lead to {some_of(others)}")
        return self._labelled(found, circuit, f"between {' and '.join(ends)} there is no circuit")

    def at_bus(self, bus: str, kind: str, label: str | None) -> list[str]:
        """Units or loads: the one with this label, or all."""
        row, network = self.row[bus], self.network
        if kind == "unit":
            found = [id_ for id_ in self._units_at[row] if id_ not in self._converters]
        elif label is None or not network.consumers:
            found = [f"load:{short_id(network.buses.ids[row])}"] * bool(network.buses.load[row])
        else:
            found = [one.id for one in network.consumers if self.row[one.bus] == row]
        if not found:
            raise InputError(f"there is no {kind} at {bus}")
        return found if label is None else [self._labelled(found, label, f"at {bus} there is no {kind}")]

    def within(self, choice: Filter, key: str) -> tuple[Flags, Flags]:
        """The buses in its areas, and those at its voltage levels."""
        buses, names = self.network.buses, {_plain(name): area for area, name in self.network.area_names.items()}
        areas = [names.get(_plain(str(area)), int(area) if str(area).isdecimal() else area) for area in choice.areas]
        if unknown := [str(area) for area in areas if area not in set(buses.area.tolist())]:
            known = [str(self.network.area_names.get(area, area)) for area in np.unique(buses.area).tolist()]
            hint = did_you_mean(unknown[0], known) or f"; its areas are {some_of(known)}"
            raise InputError(f"{key}.areas: the case has no area {unknown[0]}{hint}")
        # A bus of unknown voltage is kept, since leaving it out could hide a fault.
        level = ((buses.base_kv >= choice.min_kv) & (buses.base_kv <= (choice.max_kv or np.inf))) | (buses.base_kv == 0)
        inside = np.isin(buses.area, areas) | (not areas)
        if not (inside & level).any():
            levels = [f"{kv:g}" for kv in np.unique(buses.base_kv[inside])[::-1]]
            raise InputError(f"{key}: no bus passes min_kv and max_kv; the levels are {some_of(levels)} kV")
        return inside, level

    def touches(self, element: str, chosen: tuple[Flags, Flags]) -> bool:
        return all(any(flags[bus] for bus in self.buses[element]) for flags in chosen)

    def _labelled(self, found: list[str], label: str, fault: str) -> str:
        labels = [self._labels.get(id_, "").upper() or str(number) for number, id_ in enumerate(found, 1)]
        if label.upper() not in labels:
            there = [f"{one} ({id_})" for one, id_ in zip(labels, found, strict=True)]
            raise InputError(f"{fault} {label}, only {some_of(there)}")
        return found[labels.index(label.upper())]

    @cached_property
    def _kinds(self) -> set[str]:
        return {id_.partition(":")[0] for id_ in self.buses}

    @cached_property
    def _labels(self) -> dict[str, str]:
        network = self.network
        labels = {one.id: one.label for one in network.consumers}
        for table in (network.branches, network.generators):
            labels |= zip(table.ids, table.labels, strict=True)
        for group in network.groups:  # PSS/E marks a multi-section line by &
            labels[group.id] = "&" + group.id.rpartition("&")[2] if "&" in group.id else labels[group.members[0]]
        return labels

    @cached_property
    def _at(self) -> dict[int, list[str]]:
        return self._by_bus((*self.network.branches.ids, *(group.id for group in self.network.groups)))

    @cached_property
    def _units_at(self) -> dict[int, list[str]]:
        return self._by_bus(self.network.generators.ids)

    @cached_property
    def _converters(self) -> set[str]:
        return {end for link in self.network.links for end in link.converters}

    def _by_bus(self, ids: Iterable[str]) -> dict[int, list[str]]:
        found = defaultdict(list)
        for id_ in ids:
            for bus in set(self.buses[id_]):
                found[bus].append(id_)
        return found

    @cached_property
    def _by_word(self) -> dict[str, list[str]]:
        found: dict[str, dict[str, None]] = defaultdict(dict)
        for id_, name in self.names.items():
            found[_plain(name)][id_] = found[_plain(id_)][id_] = None
        return {word: list(ids) for word, ids in found.items()}

    @cached_property
    def _is_named_by_numbers(self) -> bool:
        names = self.network.buses.take(np.isfinite(self.network.buses.v_max)).names
        return all(map(str.isdecimal, names)) and len(set(names)) == len(names)


def _plain(word: str) -> str:
    return normalize("NFC", one_line(word)).casefold()
