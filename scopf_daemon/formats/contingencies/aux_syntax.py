"""The tables of a PowerWorld auxiliary file, under the legacy header `DATA (Type, [fields])` or `Type (fields)`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from scopf_daemon.formats.files import File
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

SCRIPT = "SCRIPT"
_CODE = re.compile(r'(?:"[^"]*"|[^/]|/(?!/))*+')
_VALUE = re.compile(r'"((?:[^"]|"")*+)"|([^\s,]+)')
_UP_TO_BRACE = re.compile(r'(?:"[^"]*"|[^{}])*+')
_HEADERS = (
    re.compile(r"DATA\b[^(]*\(\s*(?P<type>\w+)\s*,\s*\[(?P<fields>[^\]]*)\][^)]*\)", re.IGNORECASE),
    re.compile(r"(?P<type>\w+)(?:\s+\w+)?\s*\((?P<fields>[^)]*)\)"),
    re.compile(rf"(?P<type>{SCRIPT})(?:\s+\w+)?(?P<fields>)", re.IGNORECASE),
)


class Line(NamedTuple):
    place: str
    code: str  # without its comment

    @property
    def values(self) -> list[str]:
        if self.code.count('"') % 2:
            raise InputError(f"{self.place}: a quotation mark is not closed")
        return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in _VALUE.findall(self.code)]


@dataclass
class Record:
    place: str
    values: list[str] = field(default_factory=list)
    subdata: list[tuple[str, list[Line]]] = field(default_factory=list)  # each with its type


class Section(NamedTuple):
    place: str
    type: str
    fields: list[str]
    lines: list[Line]

    def records(self) -> list[Record]:
        """A record may run over several lines, and ends with the line that gives its last field."""
        records, lines, width = list[Record](), iter(self.lines), len(self.fields)
        for line in lines:
            is_open = bool(records) and len(records[-1].values) < width
            if start := _subdata_start(line):
                if is_open or not records:
                    raise InputError(f"{line.place}: SUBDATA follows no whole {self.type} of {width} fields")
                records[-1].subdata.append((start[1], list(_subdata(line, lines))))
                continue
            if not is_open:
                records.append(Record(line.place))
            records[-1].values += line.values
        if odd := next((record for record in records if len(record.values) != width), None):
            raise InputError(f"{odd.place}: has {len(odd.values)} values for the {width} fields of {self.type}")
        return records


def sections_of(file: File) -> Iterator[Section]:
    lines, header = _lines(file), list[Line]()
    for line in lines:
        before, brace, after = _split_at_brace(line.code)
        header.append(line._replace(code=before))
        if not brace:
            continue
        text, place = " ".join(one.code for one in header).strip(), header[0].place
        if brace != "{" or not (found := next(filter(None, (form.fullmatch(text) for form in _HEADERS)), None)):
            raise InputError(f'{place}: "{(text or brace)[:80]}" does not start a section of a PowerWorld aux file')
        fields = found["fields"].replace(",", " ").split()
        yield Section(place, found["type"], fields, list(_body(line._replace(code=after), lines)))
        header = []
    if header:
        raise InputError(f'{header[0].place}: "{header[0].code[:80]}" is in no section of a PowerWorld aux file')


def _lines(file: File) -> Iterator[Line]:
    for number, text in enumerate(decode_text(file.content, file.name, fallback_encoding="cp1252").split("\n"), 1):
        if code := (match[0] if "//" in text and (match := _CODE.match(text)) else text).strip():
            yield Line(f"{file.name}, line {number}", code)


def _body(first: Line, lines: Iterator[Line]) -> Iterator[Line]:
    line: Line | None = first
    while line:
        if _subdata_start(line):  # It may hold free text, with braces.
            yield from (line, *_subdata(line, lines), line._replace(code="</SUBDATA>"))
        else:
            before, brace, after = _split_at_brace(line.code)
            yield from [line._replace(code=before)] * bool(before)
            if brace == "}" and not after:
                return
            if brace:
                raise InputError(f"{line.place}: a }} must end the section of {first.place}, and its own line")
        line = next(lines, None)
    raise InputError(f"{first.place}: the section has no closing }}; is the file cut short?")


def _subdata_start(line: Line) -> re.Match[str] | None:
    return re.fullmatch(r"<SUBDATA\s+(\w+)\s*>", line.code, re.IGNORECASE)


def _subdata(start: Line, lines: Iterator[Line]) -> Iterator[Line]:
    for line in lines:
        if line.code.upper() == "</SUBDATA>":
            return
        if _subdata_start(line):
            break
        yield line
    raise InputError(f"{start.place}: SUBDATA has no </SUBDATA>")


def _split_at_brace(code: str) -> tuple[str, str, str]:
    """At the first that is not in quotes."""
    at = match.end() if ("{" in code or "}" in code) and (match := _UP_TO_BRACE.match(code)) else len(code)
    return code[:at].strip(), code[at : at + 1], code[at + 1 :].strip()
