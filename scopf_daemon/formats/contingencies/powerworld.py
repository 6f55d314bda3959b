"""The contingencies in a PowerWorld auxiliary file."""

import re
from collections import Counter
from collections.abc import Mapping

from scopf_daemon.formats.contingencies.aux_syntax import SCRIPT, Line, Record, Section, sections_of
from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Listing, Unsupported
from scopf_daemon.formats.files import File
from scopf_daemon.grid.errors import InputError

# Each field has a concise name and a legacy one.
_OF_CONTINGENCY = {"name": "label", "ctglabel": "label", "skip": "skip", "ctgskip": "skip"}
_OF_ELEMENT = {
    **dict.fromkeys(("contingency", "ctglabel"), "label"),
    **dict.fromkeys(("objectaction", "whoami:1"), "both"),
    **dict.fromkeys(("criteria", "filtername"), "criteria"),
    **dict.fromkeys(("criteriastatus", "actionstatus", "status"), "status"),
    "object": "object",
    "action": "action",
}
_DESCRIPTIVE = {"objectid", "comment", "memo", "custommemo", "whoami", "elementid", "busnum", "busnum:1"}
_DEFAULT = re.compile(r"no|none|0*\.?0*", re.IGNORECASE)
_ACTING = ("", "CHECK", "ALWAYS", "POSTCHECK", "TOPOLOGYCHECK")  # where there are no criteria
_WORD = re.compile(r"'((?:[^']|'')*)'|(\S+)")


def read_aux(file: File, elements: Elements) -> Listing:
    reader, others = _Reader(elements), Counter[str]()
    for section in sections_of(file):
        if section.type.lower() == "contingency":
            reader.read_contingencies(section)
        elif section.type.lower() in ("contingencyelement", "ctgelement"):
            reader.read_elements(section)
        else:
            others[section.type] += len(section.lines if section.type.upper() == SCRIPT else section.records())
    listing = Listing(file.name, [entry for label, entry in reader.entries.items() if label not in reader.skipped])
    listing.note(f"contingencies marked Skip ({len(reader.skipped)}) are left out", reader.skipped)
    listing.note("actions of the status NEVER are left out of", reader.never)
    # Those that act after a contingency come first, since a note shows only the first few.
    order = sorted(others, key=lambda name: not re.search("contingency|ctg|remedial|actions", name, re.IGNORECASE))
    listing.note_counts("only the outages are taken from it, not", {name: others[name] for name in order})
    listing.note_counts("fields of its contingencies are not used", reader.unused)
    return listing


class _Reader:
    def __init__(self, elements: Elements) -> None:
        self._elements = elements
        self._defined: dict[str, list[str]] = {}  # the lines of each contingency's CTGElement
        self.entries: dict[str, Entry] = {}
        self.skipped: dict[str, None] = {}
        self.never: list[str] = []
        self.unused = Counter[str]()

    def read_contingencies(self, section: Section) -> None:
        for record in section.records():
            fields = self._fields(section, record, _OF_CONTINGENCY)
            entry, skip = self._entry(record, fields), fields.get("skip", "").upper()
            if skip not in ("YES", "NO", ""):
                raise InputError(f'{record.place}: {entry.id}: Skip is YES or NO, not "{skip[:60]}"')
            if skip == "YES":
                self.skipped[fields["label"]] = None
            elif skip:
                self.skipped.pop(fields["label"], None)
            for kind, lines in record.subdata:
                if kind.lower() in ("ctgelement", "ctgelementappend"):
                    self._read_subdata(entry, lines, kind.lower() == "ctgelement")
                else:
                    self.unused[kind] += len(lines)

    def read_elements(self, section: Section) -> None:
        for record in section.records():
            fields = self._fields(section, record, _OF_ELEMENT)
            if not (fields.get("object") or fields.get("both")):
                raise InputError(f"{record.place}: a {section.type} needs the fields Object and Action")
            action = f"{fields['object']} {fields.get('action', '')}" if fields.get("object") else fields["both"]
            self._act(self._entry(record, fields), record.place, action, fields.get("criteria"), fields.get("status"))
            self.unused.update(kind for kind, lines in record.subdata if lines)

    def _read_subdata(self, entry: Entry, lines: list[Line], replaces: bool) -> None:
        codes = [line.code for line in lines]
        with entry.collecting():
            if replaces and self._defined.setdefault(entry.id, codes) != codes:
                raise InputError("is defined twice, with other actions")
        for line in lines:
            action, criteria, status, *more = (*line.values, "", "", "")
            self._act(entry, line.place, action, criteria, status)
            self.unused["the delay, persistence or filter of an action"] += not all(map(_DEFAULT.fullmatch, more))

    def _fields(self, section: Section, record: Record, meanings: Mapping[str, str]) -> dict[str, str]:
        fields = dict[str, str]()
        for name, value in zip(section.fields, record.values, strict=True):
            if meaning := meanings.get(name.lower()):
                if fields.setdefault(meaning, value) != value:
                    raise InputError(f"{record.place}: {name} differs from another field of the same meaning")
            elif name.lower() not in _DESCRIPTIVE:
                self.unused[name] += not _DEFAULT.fullmatch(value)
        return fields

    def _entry(self, record: Record, fields: Mapping[str, str]) -> Entry:
        if not (label := fields.get("label")):
            raise InputError(f"{record.place}: names no contingency")
        return self.entries.setdefault(label, Entry(record.place, label))

    def _act(self, entry: Entry, place: str, action: str, criteria: str | None, status: str | None) -> None:
        status = (status or "").upper()
        if status == "NEVER":
            self.never.append(entry.id)
            return
        with entry.collecting(place):
            if status not in _ACTING or (criteria and status != "ALWAYS"):
                raise Unsupported(f'"{action[:80]}" on the condition "{(criteria or status)[:60]}"')
            # A whole case's file has each action twice: under its contingency, and in the table of elements.
            entry.elements += [id_ for id_ in _lost(action, self._elements) if id_ not in entry.elements]


def _lost(action: str, elements: Elements) -> list[str]:
    words = [(quoted.replace("''", "'") or bare).strip() for quoted, bare in _WORD.findall(action)]
    if len(words) > 2 and words[-1].upper() == "OPEN":
        match words[0].upper(), words[1:-1]:
            case ("BRANCH", [_, _, _] as keys) | ("3WXFORMER", [_, _, _, _] as keys):
                return [elements.branch([_bus(word, elements) for word in keys[:-1]], keys[-1])]
            case "GEN" | "LOAD" as kind, [bus, *label] if label or bus.isdecimal():
                what = "unit" if kind == "GEN" else "load"
                return elements.at_bus(_bus(bus, elements), what, " ".join(label) if label else None)
            case "BUS", [bus]:
                return [_bus(bus, elements)]
            case "DCLINE", [rectifier, inverter, _]:
                return [_link({_bus(rectifier, elements), _bus(inverter, elements)}, elements)]
            case "BRANCH" | "3WXFORMER" | "GEN" | "LOAD" | "DCLINE" | "VSCDCLINE", [name]:
                return [elements.find(name)]
    raise Unsupported(f'"{action[:80]}"')


def _bus(word: str, elements: Elements) -> str:
    """By number, or as Name_kV."""
    return elements.bus(word if elements.knows(word) else re.sub(r"_(?=[\d.]+$)", " ", word))


def _link(ends: set[str], elements: Elements) -> str:
    rows = {elements.row[bus] for bus in ends}
    found = [id_ for id_ in elements.groups["links"] if set(elements.buses[id_]) == rows]
    if len(found) != 1:
        raise InputError(f"{len(found)} DC links join {' and '.join(sorted(ends))}, where one is expected")
    return found[0]
