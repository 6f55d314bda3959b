"""A study's contingencies, and the limits that it does not watch."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from scopf_daemon.formats.archives import unpack_one
from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry
from scopf_daemon.formats.contingencies.lists import read_list, subsystem_file
from scopf_daemon.formats.contingencies.monitored import read_mon, unmonitored
from scopf_daemon.formats.contingencies.own_lists import defined
from scopf_daemon.formats.contingencies.psse_syntax import Subsystems
from scopf_daemon.formats.contingencies.settings import ContingencySettings, MonitorSettings
from scopf_daemon.formats.files import Shelf
from scopf_daemon.formats.messages import some_of
from scopf_daemon.grid.equipment import Contingency
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.security.outages import element_ids
from scopf_daemon.security.result import INTACT

_EXCLUDE = "; to go on without this contingency, put its id in contingencies.exclude"
_NOTHING_ELSE = "; no other contingency can be either, so none would be left if it were excluded"


class Chosen(NamedTuple):
    contingencies: tuple[str, ...]
    definitions: dict[str, Contingency]
    unmonitored: frozenset[str]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class OutagePlan:
    contingencies: dict[str, Contingency]
    named: frozenset[str]  # asked for one by one, so that skipping them calls for a note
    unmonitored: frozenset[str]
    notes: tuple[str, ...]
    lists: tuple[Path, ...] = ()

    def choose(self, live: Network) -> Chosen:
        """For one time step's energized network."""
        present, plain = element_ids(live), {*live.branches.ids, *live.generators.ids}
        kept = {id_: one for id_, one in self.contingencies.items() if not present.isdisjoint(one.elements)}
        skipped = [id_ for id_ in self.contingencies if id_ in self.named and id_ not in kept]
        note = f"contingencies are skipped where the element is out of service: {some_of(skipped)}"
        definitions = {
            id_: one for id_, one in kept.items() if one.elements != (id_,) or one.budget_factor or id_ not in plain
        }
        return Chosen(tuple(kept), definitions, self.unmonitored, self.notes + (note,) * bool(skipped))

    def check_lists_apply(self, chosen: Chosen) -> None:
        """The intact grid alone would read as secure against the lists."""
        if self.lists and not chosen.contingencies:
            names = some_of([str(path) for path in self.lists])
            raise InputError(f"{names}: no contingency is left to study, since no listed element is in service")

    def describe(self) -> Iterator[str]:
        if several := sum(len(one.elements) > 1 for one in self.contingencies.values()):
            yield f"Contingencies of several elements: {several}"
        if weighted := sum(one.budget_factor is not None for one in self.contingencies.values()):
            yield f"Contingencies with a budget of their own: {weighted}"


def read_outage_plan(
    settings: ContingencySettings,
    monitor: MonitorSettings,
    network: Network,
    shelf: Shelf,
    study: Path,
    of_case: OutagePlan | None = None,
) -> OutagePlan:
    """`network` has all of the case's rows. Every fault is reported.

    On a snapshot, `of_case` says what the lists mean: they name a line by its buses, which a split busbar changes.
    """
    elements, faults, entries = Elements(network), list[str](), list[Entry]()
    for word in settings.include:
        place = f"{study}: contingencies.include"
        try:
            ids = elements.groups[word] if word in elements.groups else [elements.find(word, elements.groups)]
            entries += [Entry("" if word in elements.groups else place, id_, elements=[id_]) for id_ in ids]
        except InputError as error:
            faults += [f"{place}: {error}"] * (of_case is None)
    plan = _Plan(settings, elements)
    for path in settings.lists:
        try:
            listing = read_list(path, settings, elements, shelf)
            entries += listing.entries
            plan.notes += listing.notes
        except InputError as error:
            faults += str(error).splitlines()
    entries += defined(settings.define, elements, lambda _: f"{study}: contingencies.define")
    entries = _without_excluded(entries, settings, elements, f"{study}: contingencies.exclude", faults)
    if settings.lists and not entries and not faults:
        faults.append(f"{study}: contingencies.exclude: leaves none of the listed contingencies to study")
    plan.add(entries := plan.following(of_case, entries) if of_case else entries, faults)
    try:
        plan.apply_filter(f"{study}: contingencies")
        listed = None
        if monitor.list:
            subsystems = Subsystems(subsystem_file(monitor.list, settings, shelf), elements)
            listed, notes = read_mon(unpack_one(shelf.read(monitor.list)), elements, subsystems)
            plan.notes += notes
        ignored = unmonitored(monitor, elements, listed, study)
    except InputError as error:
        faults += str(error).splitlines()
    if faults:
        raise InputError.of_all(faults)
    if ignored:
        buses = len(ignored.intersection(network.buses.ids))
        plan.notes.append(f"the limits of {len(ignored) - buses} branches and {buses} buses are not monitored")
    named = frozenset(entry.id for entry in entries if entry.place)
    return OutagePlan(plan.contingencies, named, ignored, tuple(dict.fromkeys(plan.notes)), settings.lists)


def read_list_alone(path: Path, settings: ContingencySettings, network: Network, shelf: Shelf) -> OutagePlan:
    """Whatever else the study includes or excludes, except that it may exclude the entries that are at fault."""
    elements, faults = Elements(network), list[str]()
    listing = read_list(path, settings, elements, shelf)
    excluded = [entry.id for entry in listing.entries if entry.faults and entry.id in settings.exclude]
    listing.note("entries that cannot be studied are excluded by the study", excluded)
    plan = _Plan(settings, elements)
    plan.add([entry for entry in listing.entries if entry.id not in excluded], faults)
    if faults or not plan.contingencies:
        raise InputError.of_all(faults or [f"{path}: the study excludes all of its contingencies"])
    return OutagePlan(plan.contingencies, frozenset(plan.contingencies), frozenset(), (*listing.notes, *plan.notes))


def _without_excluded(
    entries: list[Entry], settings: ContingencySettings, elements: Elements, place: str, faults: list[str]
) -> list[Entry]:
    """An element's id also excludes a listed contingency of that element alone."""
    ids, excluded = {entry.id for entry in entries}, set[str]()
    for word in settings.exclude:
        try:
            excluded.add(word if word in ids else elements.find(word, ids))
        except InputError as error:
            faults.append(f"{place}: {error}")
    alone = [[id_] for id_ in excluded]
    return [entry for entry in entries if entry.id not in excluded and (entry.faults or entry.elements not in alone)]


class _Plan:
    def __init__(self, settings: ContingencySettings, elements: Elements) -> None:
        self._settings, self._elements = settings, elements
        self.contingencies: dict[str, Contingency] = {}
        self.notes: list[str] = []

    def following(self, case: OutagePlan, entries: list[Entry]) -> list[Entry]:
        """The case's listed contingencies, and those that groups and criteria give on this network."""
        listed, skipped, reduced = list[Entry](), list[str](), list[str]()
        for id_, one in case.contingencies.items():
            if id_ in case.named:
                left = [element for element in one.elements if element in self._elements.buses]
                listed += [Entry("the case", id_, one.name, left, one.budget_factor)] * bool(left)
                (reduced if left else skipped).extend([id_] * (len(left) < len(one.elements)))
        self.notes += [f"contingencies are skipped where the element is gone: {some_of(skipped)}"] * bool(skipped)
        self.notes += [f"contingencies go on without elements that are gone: {some_of(reduced)}"] * bool(reduced)
        others = [entry for entry in entries if not entry.place or entry.id not in case.named]
        return [entry for entry in others if not entry.place] + listed + [entry for entry in others if entry.place]

    def add(self, entries: list[Entry], faults: list[str]) -> None:
        """A listed contingency takes the place of a group's that loses the same element."""
        places, widened = dict[str, str](), list[str]()
        merged = {id_ for one in self._elements.network.merged_buses for id_ in (one.id, one.into)}
        listed_alone = {entry.elements[0] for entry in entries if entry.place and len(entry.elements) == 1}
        for entry in entries:
            with entry.collecting():
                if not entry.faults and (entry.place or entry.id not in listed_alone):
                    self._add(entry, places)
            if not merged.isdisjoint(entry.elements):
                widened.append(entry.id)
        advice = _EXCLUDE if self.contingencies else _NOTHING_ELSE
        faults += [fault.message + advice * fault.is_unsupported for entry in entries for fault in entry.faults]
        if repeating := [entry.id for entry in entries if len(set(entry.elements)) < len(entry.elements)]:
            self.notes.append(f"contingencies name an element twice, perhaps for another: {some_of(repeating)}")
        if widened:
            what = "a lost busbar takes with it those that closed switches join to it"
            self.notes.append(f"{what}: {some_of(widened)}")

    def apply_filter(self, key: str) -> None:
        settings, before = self._settings, len(self.contingencies)
        if not (settings.areas or settings.min_kv or settings.max_kv):
            return
        chosen = self._elements.within(settings, key)
        self.contingencies = {
            id_: one
            for id_, one in self.contingencies.items()
            if any(self._elements.touches(element, chosen) for element in one.elements)
        }
        if before and not self.contingencies:
            raise InputError(f"{key}: none of the {before} contingencies passes areas, min_kv and max_kv")
        self.notes.append(f"{len(self.contingencies)} of {before} contingencies lie in the chosen areas and levels")

    def _add(self, entry: Entry, places: dict[str, str]) -> None:
        elements, buses = self._elements, self._elements.network.buses
        if not entry.elements or entry.id == INTACT:
            raise InputError("stands for the intact grid; choose another id" if entry.elements else "takes nothing out")
        lost = tuple(
            dict.fromkeys(buses.ids[elements.row[id_]] if id_ in elements.row else id_ for id_ in entry.elements)
        )
        factor = entry.budget_factor
        if entry.probability:
            factor = min(1 / entry.probability, self._settings.most_budget_factor)
        name = entry.name or " + ".join(elements.names[id_] for id_ in lost[:4]) + " + ..." * (len(lost) > 4)
        earlier = self.contingencies.get(entry.id)
        if earlier and set(earlier.elements) != set(lost):
            raise InputError(f"has other elements than the contingency of that id at {places[entry.id] or 'the case'}")
        if not earlier or factor:
            self.contingencies[entry.id], places[entry.id] = Contingency(entry.id, name, lost, factor), entry.place
