"""PSS/E's contingency description files, with the additions of MUST and TARA."""

import re
from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import combinations

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Listing, Unsupported
from scopf_daemon.formats.contingencies.psse_syntax import (
    ACTION,
    BRANCH,
    SCOPE,
    WORD,
    Line,
    Subsystems,
    branch_of,
    lines_of,
    unquoted,
)
from scopf_daemon.formats.files import File
from scopf_daemon.grid.errors import InputError

MOST_DOUBLES = 200_000
_START = r"CONTINGENCY\b ?(.*)"
_LOSE = "(?:OPEN|TRIP|DISCONNECT|REMOVE|DROP|SET STATUS (?:TO )?OPEN)"
_UNIT = "UNIT|MACHINE|GEN|GENERATOR"
_AUTOMATIC = rf"(?P<count>SINGLE|DOUBLE|PARALLEL) (?P<kind>BRANCH|LINE|TIE|BUS|LOAD|{_UNIT})(?:E?S)? {SCOPE}"
# A dispatch block says which units make up for lost power, with a line for each share.
_SHARE = rf"(?:BUS(?:ES)?|(?:SUB)?SYSTEM|AREAS?|ZONES?|OWNERS?|{_UNIT}|PARTICIPAT\w+|SCALE|INCLUDE|EXCLUDE|\d+)\b.*"
_DEFAULT_DISPATCH = r"DEFAULT DISPATCH\b.*"
_DISPATCHED = rf"{_DEFAULT_DISPATCH}|(?:(?P<action>{WORD}(?: {WORD})*?) )?DISPATCH(?: {_SHARE})?"
_GROUPS = dict.fromkeys(("BRANCH", "LINE", "TIE"), "ac_branches") | {"BUS": "buses", "LOAD": "loads"}


def read_con(file: File, elements: Elements, subsystems: Subsystems) -> Listing:
    reader = _Reader(deque(lines_of(file)), elements, subsystems)
    listing = Listing(file.name, reader.read())
    listing.note("dispatch blocks are not used, so the study's participation covers what is lost", reader.dispatches)
    listing.note("lines that choose no element give no contingency", reader.fruitless)
    listing.notes += subsystems.notes()
    return listing


class _Reader:
    def __init__(self, lines: deque[Line], elements: Elements, subsystems: Subsystems) -> None:
        self._lines, self._elements, self._subsystems = lines, elements, subsystems
        self.dispatches: list[str] = []  # where they stand
        self.fruitless: list[str] = []

    def read(self) -> list[Entry]:
        listed, automatic, skipped = list[Entry](), list[Entry](), set[str]()
        while self._lines:
            line = self._lines.popleft()
            if start := line.match(_START):
                listed.append(self._contingency(line, start[1], f"con:{len(listed) + 1}"))
                continue
            unread = Entry(line.place, "")
            if line.match(_DEFAULT_DISPATCH):
                self._pass_shares()
                self._take_end(line)
                self.dispatches.append(f"the default at {line.short_place}")
            elif line.match("SKIP"):
                for inner in self._block(line):
                    with unread.collecting():
                        skipped.add(_skipped(inner, self._elements))
            else:
                with unread.collecting():
                    automatic += self._chosen(line)
            listed += [unread] * bool(unread.faults)
        return listed + [entry for entry in automatic if skipped.isdisjoint(entry.elements)]

    def _chosen(self, line: Line) -> list[Entry]:
        if line.match("END|BUSNAMES|BUSNUMBERS|BRANCHNAMES"):
            return []
        if not (choice := line.match(_AUTOMATIC)):
            raise InputError(f'"{line.code[:80]}" is not understood')
        entries = _automatic(choice, line.place, self._elements, self._subsystems)
        self.fruitless += [line.short_place] * (not entries)
        return entries

    def _contingency(self, start: Line, label: str, default_id: str) -> Entry:
        if start.match(rf"CONTINGENCY {WORD}(?: {WORD})*? {ACTION}"):
            raise InputError(f"{start.place}: an action follows the contingency's id; give it a line of its own")
        entry = Entry(start.place, unquoted(label) or default_id, start.comment)
        for line in self._block(start):
            if dispatched := line.match(_DISPATCHED):
                # With no shares after it, an END is the dispatch's only if the contingency goes on beyond it.
                if self._pass_shares() or (self._is_at(0, "END") and self._is_at(1, f"END|{_LOSE} .*|SET .*")):
                    self._take_end(line)
                self.dispatches.append(entry.id)
                if not dispatched["action"]:
                    continue
                line = line._replace(code=dispatched["action"])
            with entry.collecting(line.place):
                entry.elements += _lost(line, self._elements)
        return entry

    def _block(self, start: Line) -> Iterator[Line]:
        while self._lines and not self._is_at(0, f"END|{_START}"):
            yield self._lines.popleft()
        self._take_end(start)

    def _pass_shares(self) -> bool:
        """Return whether there were any. No other line is passed, so a missing END cannot swallow an outage."""
        before = len(self._lines)
        while self._is_at(0, _SHARE):
            self._lines.popleft()
        return len(self._lines) < before

    def _take_end(self, start: Line) -> None:
        if not self._is_at(0, "END"):
            before = f" before {self._lines[0].short_place}" if self._lines else ""
            raise InputError(f"{start.place}: {start.code[:80]} has no END{before}")
        self._lines.popleft()

    def _is_at(self, ahead: int, pattern: str) -> bool:
        return len(self._lines) > ahead and bool(self._lines[ahead].match(pattern))


def _lost(line: Line, elements: Elements) -> list[str]:
    if match := line.match(rf"{_LOSE} BUS ({WORD})"):
        return [elements.bus(unquoted(match[1]))]
    if match := line.match(rf"{_LOSE} THREEWINDING {BRANCH}"):
        at = elements.row[elements.bus(unquoted(match["a"]))]
        if not (windings := elements.parts.get(branch_of(match, elements))):
            raise InputError("a three-winding transformer is named by three buses")
        return [winding for winding in windings if at in elements.buses[winding]]
    if match := line.match(rf"{_LOSE} (?:(?:BRANCH|LINE|TRANSFORMER|XFMR|TIE) )?{BRANCH}"):
        return [branch_of(match, elements)]
    if match := line.match(rf"{_LOSE} ({_UNIT}|LOAD)(?: ({WORD}))? (?:FROM|AT) (?:BUS )?({WORD})"):
        kind = "load" if match[1].upper() == "LOAD" else "unit"
        return elements.at_bus(elements.bus(unquoted(match[3])), kind, match[2] and unquoted(match[2]))
    to_nothing = r"TO 0(?:\.0*)? (?:MW|PERCENT)|BY 100(?:\.0*)? PERCENT"
    if match := line.match(rf"(?:SET|DECREASE|REDUCE) BUS ({WORD}) (LOAD|GENERATION) (?:{to_nothing})"):
        return elements.at_bus(elements.bus(unquoted(match[1])), "load" if match[2].upper() == "LOAD" else "unit", None)
    if match := line.match(rf"BLOCK (?:TWOTERMDC|VSCDC|DCLINE) ({WORD})"):
        return [elements.find(f"link:{unquoted(match[1])}")]
    raise Unsupported(f'"{line.code[:80]}"')


def _skipped(line: Line, elements: Elements) -> str:
    if match := line.match(BRANCH):
        return branch_of(match, elements)
    raise InputError(f'"{line.code[:80]}" ({line.short_place}) is not understood')


def _automatic(choice: re.Match[str], place: str, elements: Elements, subsystems: Subsystems) -> list[Entry]:
    kind, count = choice["kind"].upper(), choice["count"].upper()
    members = subsystems.members(subsystems.buses(choice), _GROUPS.get(kind, "generators"), kind == "TIE")
    sets: list[tuple[str, ...]] = [(id_,) for id_ in members]
    if count == "DOUBLE":
        if len(members) * (len(members) - 1) > 2 * MOST_DOUBLES:
            raise InputError(f"{len(members)} elements make more than {MOST_DOUBLES:,} pairs; narrow the subsystem")
        sets = list(combinations(members, 2))
    elif count == "PARALLEL":
        between = defaultdict(list)
        for id_ in members:
            between[frozenset(elements.buses[id_])].append(id_)
        sets = [tuple(ids) for ids in between.values() if len(ids) > 1]
    return [Entry(place, " + ".join(ids), elements=list(ids)) for ids in sets]
