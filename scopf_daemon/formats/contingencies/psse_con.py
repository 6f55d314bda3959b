"""PSS/E's contingency description files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, unsupported
from scopf_daemon.formats.contingencies.psse_syntax import (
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
_LOSE = "(?:OPEN|TRIP|DISCONNECT|REMOVE|DROP)"
_UNIT = "UNIT|MACHINE|GEN|GENERATOR"
_AUTOMATIC = rf"(?P<count>SINGLE|DOUBLE|PARALLEL) (?P<kind>BRANCH|LINE|TIE|BUS|LOAD|{_UNIT})(?:E?S)? {SCOPE}"
_GROUPS = dict.fromkeys(("BRANCH", "LINE", "TIE"), "ac_branches") | {"BUS": "buses", "LOAD": "loads"}


def read_con(file: File, elements: Elements, subsystems: Subsystems) -> list[Entry]:
    listed, automatic, skipped = list[Entry](), list[Entry](), set[str]()
    lines = lines_of(file)
    for line in lines:
        if start := line.match(r"CONTINGENCY\b ?(.*)"):
            listed.append(entry := Entry(line.place, unquoted(start[1]) or f"con:{len(listed) + 1}", line.comment))
            for action in _block(lines, line):
                with entry.collecting(action.place):
                    entry.elements += _lost(action, elements)
            continue
        unread = Entry(line.place, "")
        with unread.collecting():
            if line.match("SKIP"):
                skipped.update(_skipped(inner, elements) for inner in list(_block(lines, line)))
            elif choice := line.match(_AUTOMATIC):
                automatic += _automatic(choice, line.place, elements, subsystems)
            elif not line.match("END|BUSNAMES|BUSNUMBERS"):
                raise InputError(f'"{line.code[:80]}" is not understood')
        listed += [unread] * bool(unread.faults)
    return listed + [entry for entry in automatic if skipped.isdisjoint(entry.elements)]


def _block(lines: Iterator[Line], start: Line) -> Iterator[Line]:
    for line in lines:
        if line.match("END"):
            return
        if line.match(r"CONTINGENCY\b.*"):
            break
        yield line
    raise InputError(f"{start.place}: {start.code[:80]} has no END")


def _lost(line: Line, elements: Elements) -> list[str]:
    if match := line.match(rf"{_LOSE} BUS ({WORD})"):
        return [elements.bus(unquoted(match[1]))]
    if match := line.match(rf"{_LOSE} THREEWINDING {BRANCH}"):
        at, windings = (
            elements.row[elements.bus(unquoted(match["a"]))],
            elements.parts.get(branch_of(match, elements), ()),
        )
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
    raise unsupported(f'"{line.code[:80]}"')


def _skipped(line: Line, elements: Elements) -> str:
    if match := line.match(BRANCH):
        return branch_of(match, elements)
    raise line.not_understood()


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
