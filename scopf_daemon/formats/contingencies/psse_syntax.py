"""What PSS/E's .con, .sub and .mon files have in common: lines of words, and sets of buses."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scopf_daemon.formats.archives import unpack_one
from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Listing
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import did_you_mean, one_line, some_of
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.arrays import Flags
from scopf_daemon.grid.errors import InputError

WORD = r"""(?:'[^']*'|"[^"]*"|[^\s'"]+)"""
BRANCH = (
    rf"(?:FROM |AT )?(?:BUS )?(?P<a>{WORD}) TO (?:BUS )?(?P<b>{WORD})(?: TO (?:BUS )?(?P<c>{WORD}))?"
    rf"(?: (?:CKT|CIRCUIT|CIRCUT|CIRC|ID) ?(?P<circuit>{WORD}))?"
)
SCOPE = rf"(?P<relation>IN|FROM) (?P<scope>SUBSYSTEM|SYSTEM|AREA|ZONE|KV) (?P<which>{WORD})"
_CODE = re.compile(r"""(?:'[^']*'|"[^"]*"|(?<=[^\s'"])/(?![/*])|[^/!])*""")
# An action differs from prose in that it names a bus or a DC line.
ACTION = (
    r"(?:(?:OPEN|TRIP|DISCONNECT|REMOVE|DROP|CLOSE|SET|DECREASE|REDUCE|INCREASE|CHANGE|MOVE)\b.*"
    r"""\s(?:BUS\s+\S|(?:FROM|TO|AT)\s+['"\d])|BLOCK\s+(?:TWOTERMDC|VSCDC|DCLINE)\s).*"""
)
_CLOSED_COMMENT = re.compile(rf"/\*.*?\*/(?=\s*{ACTION})", re.IGNORECASE)
_NO_CHOICE = r"(SCALE|PARTICIPATE|BUSNAMES|BUSNUMBERS)\b.*"  # lines of a .sub file that choose no buses
_NUMBER = r"\d+(?:\.\d*)?"


class Line(NamedTuple):
    place: str
    code: str  # with single spaces, and no comment
    comment: str

    @property
    def short_place(self) -> str:
        return self.place.rpartition(", ")[2]

    def match(self, pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, self.code, re.IGNORECASE)

    def not_understood(self) -> InputError:
        return InputError(f'{self.place}: "{self.code[:80]}" is not understood')


def lines_of(file: File) -> Iterator[Line]:
    for number, text in enumerate(decode_text(file.content, file.name, fallback_encoding="cp1252").split("\n"), 1):
        text = _CLOSED_COMMENT.sub(" ", text)
        code = match[0] if (match := _CODE.match(text)) else ""
        if code.strip() and not re.match(r"\s*(COM(MENT)?\b|#|@$)", code, re.IGNORECASE):
            yield Line(f"{file.name}, line {number}", one_line(code), one_line(text[len(code) :].strip("/*! ")))


def unquoted(word: str) -> str:
    return word.strip("'\"").strip()


def branch_of(match: re.Match[str], elements: Elements) -> str:
    ends = [elements.bus(unquoted(match[end])) for end in "abc" if match[end]]
    return elements.branch(ends, unquoted(match["circuit"] or "1"))


class Subsystems:
    def __init__(self, file: File | None, elements: Elements) -> None:
        self._file, self._elements = file and unpack_one(file), elements
        self._lines: dict[str, list[Line]] = {}
        own: list[Line] = []
        self._homeless, self._fruitless = own, list[Line]()
        for line in lines_of(self._file) if self._file else ():
            if start := line.match(r"(?:SUB)?SYSTEM\b ?(.*)"):
                own = self._lines.setdefault(unquoted(start[1]).upper(), [])
            else:
                own.append(line)

    def notes(self) -> list[str]:
        """After the subsystems were used."""
        listing = Listing(self._file.name if self._file else "")
        homeless = (line.short_place for line in self._homeless if not line.match(_NO_CHOICE))
        listing.note("lines before the first SUBSYSTEM are not used", homeless)
        listing.note("lines that match no bus of the case", (line.short_place for line in self._fruitless))
        return listing.notes

    def buses(self, match: re.Match[str]) -> Flags:
        """Of a SCOPE."""
        scope, which = match["scope"].upper(), unquoted(match["which"])
        if not scope.endswith("SYSTEM"):
            inside = self._selected(Line("", f"{scope} {which}", ""))[1]
        elif self._file is None:
            cure = "put its .sub file beside this one under the same name, or name it in contingencies.subsystems"
            raise InputError(f"subsystem {which} is not defined; {cure}")
        elif which.upper() not in self._lines:
            hint = did_you_mean(which, self._lines) or f", only {some_of(list(self._lines))}"
            raise InputError(f"{self._file.name} has no subsystem {which}{hint}")
        else:
            inside = self._union(self._lines[which.upper()])
        if not inside.any():
            raise InputError(f"the case has no bus in {scope.lower()} {which}")
        return inside

    def members(self, inside: Flags, group: str, are_ties: bool = False) -> list[str]:
        """The elements that lie in it whole, or else those that cross its border."""
        elements = self._elements
        is_inner = np.isinf(elements.network.buses.v_max)  # star points, which no file lists
        sides = {
            id_: {bool(inside[bus]) for bus in elements.buses[id_] if not is_inner[bus]}
            for id_ in elements.groups[group]
        }
        return [id_ for id_, found in sides.items() if found == ({True, False} if are_ties else {True})]

    def _union(self, lines: list[Line]) -> Flags:
        """Within a JOIN, a bus must meet one line of each kind."""
        inside, skipped = np.zeros((2, len(self._elements.network.buses)), bool)
        joined: dict[str, Flags] = {}
        join: Line | None = None
        for line in lines:
            if line.match(r"JOIN\b.*"):
                if line.match(r"JOIN (.* )?(BUS|AREA|ZONE|KV)(E?S|RANGE)? [\d. ]+"):
                    raise InputError(f"{line.place}: give each choice of a JOIN a line of its own")
                if join:
                    break
                join, joined = line, {}
            elif line.match("END"):
                inside |= np.all(list(joined.values()), axis=0) if joined else False
                join = None
            elif skip := line.match(r"(?:SKIP|EXCLUDE) (.*)"):
                skipped |= self._selected(line._replace(code=skip[1]))[1]
            elif not line.match(_NO_CHOICE):
                kind, chosen = self._selected(line)
                self._fruitless += [line] * (not chosen.any())
                if join:
                    joined[kind] = joined.get(kind, chosen) | chosen
                else:
                    inside |= chosen
        if join:
            raise InputError(f"{join.place}: JOIN has no END")
        return np.asarray(inside & ~skipped)

    def _selected(self, line: Line) -> tuple[str, Flags]:
        elements, buses = self._elements, self._elements.network.buses
        if one := line.match(rf"BUS ({WORD})(?: {_NUMBER})?"):
            try:
                return "BUS", np.arange(len(buses)) == elements.row[elements.bus(unquoted(one[1]))]
            except InputError as error:
                raise InputError(f"{line.place}: {error}") from None
        if not (span := line.match(rf"(BUS|AREA|ZONE|KV)(?:E?S|RANGE)? ({_NUMBER})(?: ({_NUMBER}))?")):
            raise line.not_understood()
        kind, low, high = span[1].upper(), float(span[2]), float(span[3] or span[2])
        values = {"BUS": elements.bus_numbers, "AREA": buses.area, "ZONE": buses.zone, "KV": buses.base_kv}[kind]
        return kind, (values >= low) & (values <= high)
