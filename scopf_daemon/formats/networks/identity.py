"""Which element of a snapshot is which of those known before.

An id that is a word names its element. One that is a number may be no more than a row, so such an element is
recognised by its own name, or else by its buses and its nameplate.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.optimize import linear_sum_assignment

from scopf_daemon.grid.network import UNLIMITED_POWER, Network

_NUMBERED = re.compile(r"(\w+):(\d+)(:\w+)?")
_SAME_VALUE = 1e-3  # Formats round differently.
_LEAST_RECOGNISED = 0.5  # This part of the branches, for two files to be of one model.


@dataclass(frozen=True, slots=True)
class Element:
    """What tells a branch, a unit or a link from the others."""

    id: str
    kind: Literal["branch", "unit", "link"]
    name: str  # Empty where it only repeats the names of its buses.
    label: str
    buses: tuple[str, ...]
    nameplate: tuple[float, ...]


@dataclass
class Matching:
    known_as: dict[str, str] = field(default_factory=dict)  # By the snapshot's id, of the elements that are recognised.
    unsure: set[str] = field(default_factory=set)  # Known elements of which some are taken as left out, by a guess.
    is_same_model: bool = False


def own_name(name: str, bus_names: Sequence[str]) -> str:
    """Return the name unless it is made of its buses' names: its ordinal would shift when a twin is left out."""
    return "" if all(bus in name for bus in bus_names) else name


def elements_of(network: Network) -> list[Element]:
    """Return the branches, units and links, in the order of their rows."""
    buses, branches, units, found = network.buses, network.branches, network.generators, []

    def add(kind: Literal["branch", "unit", "link"], words: Sequence[str], at: list[int], plate: list[float]) -> None:
        id_, name, label = words
        name, place = own_name(name, [buses.names[bus] for bus in at]), sorted(buses.ids[bus] for bus in at)
        found.append(Element(id_, kind, name, label, tuple(place), tuple(plate)))

    ends = np.column_stack([branches.from_bus, branches.to_bus]).tolist()
    rating = np.minimum(branches.rating, UNLIMITED_POWER)
    plates = np.nan_to_num([branches.impedance.imag, branches.impedance.real, branches.charging, rating]).T.tolist()
    for row, words in enumerate(zip(branches.ids, branches.names, branches.labels, strict=True)):
        add("branch", words, ends[row], plates[row])
    cost = units.cost_polynomial.sum(axis=1) + np.nansum(units.cost_slopes, axis=1)
    plates = np.nan_to_num([units.p_max, units.p_min, units.q_max, units.q_min, cost]).T.tolist()
    for row, words in enumerate(zip(units.ids, units.names, units.labels, strict=True)):
        if not units.is_converter[row]:
            add("unit", words, [int(units.bus[row])], plates[row])
    for link in network.links:
        at = [int(units.bus[units.ids.index(end)]) for end in link.converters]
        add("link", (link.id, link.name, ""), at, np.nan_to_num([link.p_max, link.p_min, link.constant_loss]).tolist())
    return found


def match(snapshot: Sequence[Element], known: Sequence[Element], out_of_service: Collection[str]) -> Matching:
    """Recognise the snapshot's elements. Of twins, those that are known to be out of service are the ones left out."""
    matching = Matching()
    for kind in ("branch", "unit", "link"):
        new, old = ([one for one in elements if one.kind == kind] for elements in (snapshot, known))
        _Table(new, old, out_of_service, matching).match()
    new, old_by_id = [one for one in snapshot if one.kind == "branch"], {one.id: one for one in known}
    pairs = [(one, old_by_id[matching.known_as[one.id]]) for one in new if one.id in matching.known_as]
    # Across formats, buses that are numbered from 0 would pass for their neighbours, so the reactances must agree.
    alike = sum(_prefix(a.id) == _prefix(b.id) or _is_same(a.nameplate[0], b.nameplate[0]) for a, b in pairs)
    most = min(len(new), sum(one.kind == "branch" for one in known))
    matching.is_same_model = bool(known) and alike >= _LEAST_RECOGNISED * most
    return matching


def new_ids(snapshot: Sequence[Element], known: Sequence[Element], matching: Matching) -> dict[str, str]:
    """Return an id for each element that is not recognised: the file's own, unless another element has had it."""
    newcomers, old = [one.id for one in snapshot if one.id not in matching.known_as], {one.id for one in known}
    taken, ids = old.union(newcomers), {}
    for id_ in newcomers:
        ids[id_], number = id_, _NUMBERED.fullmatch(id_)
        prefix, count, part = (number[1], int(number[2]), number[3] or "") if number else (id_, 1, "")
        while id_ in old and ids[id_] in taken:
            count += 1
            ids[id_] = f"{prefix}:{count}{part}"
        taken.add(ids[id_])
    return ids


class _Table:
    """Pairs the elements of one kind, by the strongest evidence first."""

    def __init__(self, new: list[Element], old: list[Element], out: Collection[str], matching: Matching) -> None:
        self._new, self._old = {one.id: one for one in new}, {one.id: one for one in old}
        self._out, self._matching, self._is_as_long = out, matching, len(new) == len(old)
        self._ids_are_rows = all(one.id.partition(":")[2] == str(row) for row, one in enumerate(new, 1))

    def match(self) -> None:
        self._pair_by(lambda one: None if _NUMBERED.fullmatch(one.id) else one.id)
        self._pair_by(lambda one: one.name if one.name != one.id and _NUMBERED.fullmatch(one.id) else None)
        new_at, old_at = _by_place(self._new), _by_place(self._old)
        for place in new_at.keys() & old_at.keys():
            self._pair_parallel(new_at[place], old_at[place])
        # What is left may have moved, as when a busbar is split.
        self._pair_by(lambda one: one.nameplate, lambda a, b: a.kind == "unit" or _touch(a, b) or a.id == b.id)
        for new in _by_place(self._new).values():
            alike = (
                old for old in self._old.values() if any(_touch(one, old) and not _differences(one, old) for one in new)
            )
            if len(places := _by_place({old.id: old for old in alike})) == 1:
                self._pair_parallel(new, *places.values())
        self._pair_by(lambda one: one.id, lambda a, b: not self._ids_are_rows or (self._is_as_long and _touch(a, b)))
        for old in self._old.values():
            if any(one.id == old.id or (_touch(one, old) and _may_be(one, old)) for one in self._new.values()):
                self._matching.unsure.add(old.id)

    def _pair(self, new: Element, old: Element) -> None:
        self._matching.known_as[new.id] = old.id
        del self._new[new.id], self._old[old.id]

    def _pair_by(
        self, key: Callable[[Element], Hashable], fits: Callable[[Element, Element], bool] = lambda a, b: True
    ) -> None:
        """Where one element on each side has the key."""
        counts = Counter(map(key, self._new.values())) + Counter(map(key, self._old.values()))
        old = {key(one): one for one in self._old.values()}
        for one in list(self._new.values()):
            other = old.get(word) if (word := key(one)) and counts[word] == 2 else None
            if other and _may_be(one, other) and fits(one, other):
                self._pair(one, other)

    def _pair_parallel(self, new: list[Element], old: list[Element]) -> None:
        if not self._ids_are_rows and {one.id for one in new} <= {one.id for one in old}:
            for one in new:
                self._pair(one, self._old[one.id])
            return
        differences = np.array([[_differences(a, b) for b in old] for a in new])
        allowed = np.array([[_may_be(a, b) for b in old] for a in new])
        # Each term only breaks the ties of those before it. The last keeps twins in their order.
        is_out, size = np.array([one.id in self._out for one in old]), max(len(new), len(old)) + 1
        order = np.subtract.outer(np.arange(len(new)), np.arange(len(old))) ** 2 / size**3
        rows, columns = linear_sum_assignment(size * (10 * size * ~allowed + differences) + is_out + order)
        for row, column in zip(rows, columns, strict=True):
            if allowed[row, column]:
                self._pair(new[row], old[column])
                twins = np.flatnonzero(allowed[row] & (differences[row] == differences[row, column]) & ~is_out)
                if not set(twins) <= set(columns):
                    self._matching.unsure.update(old[twin].id for twin in twins)


def _by_place(elements: dict[str, Element]) -> dict[tuple[str, ...], list[Element]]:
    found = defaultdict(list)
    for one in elements.values():
        found[one.buses].append(one)
    return found


def _may_be(new: Element, old: Element) -> bool:
    """Return false where ids, circuits or names say that these are two elements."""
    if new.id == old.id and not _NUMBERED.fullmatch(new.id):
        return True
    if new.label and old.label:
        return new.label == old.label
    if not _NUMBERED.fullmatch(new.id) and not _NUMBERED.fullmatch(old.id):
        return False
    return not (new.name and old.name) or new.name == old.name or not _differences(new, old)


def _differences(new: Element, old: Element) -> int:
    """Only equality is evidence: a limit that follows the weather is as near to a neighbour's as to its own."""
    return sum(not _is_same(a, b) for a, b in zip(new.nameplate, old.nameplate, strict=True))


def _is_same(a: float, b: float) -> bool:
    return abs(a - b) <= _SAME_VALUE * max(abs(a), abs(b))


def _touch(new: Element, old: Element) -> bool:
    return not set(new.buses).isdisjoint(old.buses)


def _prefix(id_: str) -> str:
    return id_.partition(":")[0]
