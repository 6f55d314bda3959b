"""PowSyBl's JSON lists: plain, by identifier, by criteria, and lists of those."""

import re
from collections.abc import Iterator
from itertools import permutations
from typing import Any

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Lines, Listing, Unsupported
from scopf_daemon.formats.contingencies.json_lists import read_json_list
from scopf_daemon.formats.files import File
from scopf_daemon.grid.errors import InputError

Json = dict[str, Any]

_NOT_MODELLED = {"SHUNT_COMPENSATOR": "the loss of a shunt", "SWITCH": "the opening of a switch"}
_PREFIXES = {
    "lineCriterion": "line",
    "tieLineCriterion": "tie",
    "hvdcCriterion": "link",
    "twoWindingsTransformerCriterion": "trafo",
    "threeWindingsTransformerCriterion": "trafo3w",
    "GENERATOR": "gen",
    "LOAD": "consumer",
    "BATTERY": "battery",
    "STATIC_VAR_COMPENSATOR": "svc",
}


def read_powsybl_list(file: File, elements: Elements) -> Listing:
    def entries(document: Any, lines: Lines) -> Iterator[Entry]:
        return _Reader(elements, lines).entries({"contingencies": document} if isinstance(document, list) else document)

    return read_json_list(file, "a PowSyBl contingency list", entries)


class _Reader:
    def __init__(self, elements: Elements, lines: Lines) -> None:
        self._elements, self._lines = elements, lines

    def entries(self, document: Json) -> Iterator[Entry]:
        match document.get("type", "default"):
            case "default":
                yield from map(self._plain, document["contingencies"])
            case "list":
                for inner in document["contingencyLists"]:
                    yield from self.entries(inner)
            case "identifier":
                yield from map(self._identified, document["identifiers"])
            case kind:
                failure = Entry(self._lines.place_of(kind), document.get("name") or kind)
                with failure.collecting():
                    found = [id_ for id_ in self._of_kind(document) if self._meets(id_, document)]
                    if not found:
                        raise InputError("no element meets its criteria")
                    yield from (Entry(failure.place, id_, elements=[id_]) for id_ in found)
                if failure.faults:
                    yield failure

    def _plain(self, given: Json) -> Entry:
        entry = Entry(self._lines.place_of(given["id"]), given["id"], given.get("name", ""))
        for element in given["elements"]:
            with entry.collecting(self._lines.place_of(element["id"])):
                if element.get("type") in _NOT_MODELLED:
                    raise Unsupported(_NOT_MODELLED[element["type"]])
                entry.elements.append(self._elements.find(element["id"]))
        return entry

    def _identified(self, given: Json) -> Entry:
        id_ = given.get("contingencyId") or given.get("identifier") or given["type"]
        entry = Entry(self._lines.place_of(id_), id_)
        with entry.collecting():
            entry.elements += self._identify(given)
        return entry

    def _identify(self, given: Json) -> list[str]:
        match given["type"]:
            case "ID_BASED":
                return [self._elements.find(given["identifier"])]
            case "LIST":
                return [id_ for inner in given["identifierList"] for id_ in self._identify(inner)]
            case "ID_WITH_WILDCARDS":
                pattern = ".".join(map(re.escape, given["identifier"].split(given.get("wildcard", "?"))))
                aliases = self._elements.network.aliases
                found = [id_ for word, id_ in aliases.items() if re.fullmatch(pattern, word)]
                return found or [self._elements.find(given["identifier"])]
        raise Unsupported(f"an identifier of the type {given['type']}")

    def _of_kind(self, criteria: Json) -> list[str]:
        kind = criteria.get("identifiableType", criteria["type"])
        if kind not in _PREFIXES or criteria.get("propertyCriteria"):
            raise Unsupported("a choice by properties" if kind in _PREFIXES else f"a list of the type {kind}")
        elements = self._elements
        ids = (*elements.groups["branches"], *elements.groups["generators"])
        return [
            id_
            for id_ in (*ids, *(one.id for one in elements.network.consumers))
            if id_.startswith(f"{_PREFIXES[kind]}:")
        ]

    def _meets(self, id_: str, criteria: Json) -> bool:
        network = self._elements.network
        rows = [row for row in self._elements.buses[id_] if network.buses.ids[row] != f"bus:{id_}"]  # no star point
        if (pattern := criteria.get("regexCriterion")) and not re.search(pattern["regex"], id_.partition(":")[2]):
            return False
        by_country, by_voltage = (criteria.get(key) or {} for key in ("countryCriterion", "nominalVoltageCriterion"))
        countries = [network.area_names.get(int(network.buses.area[row])) for row in rows]
        wanted = [by_country.get(f"countries{side}", by_country.get("countries")) for side in (1, 2, 3)]
        bands = [by_voltage.get(f"voltageInterval{side}", by_voltage.get("voltageInterval")) for side in (1, 2, 3)]
        return any(
            all(not names or country in names for country, names in zip(order, wanted, strict=False))
            for order in permutations(countries)
        ) and any(all(map(_is_within, order, bands)) for order in permutations(network.buses.base_kv[rows]))


def _is_within(kv: float, band: Json | None) -> bool:
    keys = ("nominalVoltageLowBound", "nominalVoltageHighBound", "lowClosed", "highClosed")
    low, high, takes_low, takes_high = map((band or {}).get, keys)
    return bool(
        (low is None or kv > low or (kv == low and takes_low))
        and (high is None or kv < high or (kv == high and takes_high))
    )
