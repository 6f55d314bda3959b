"""A RAW file cut into its sections and records."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.psse.free_format import TextSource
from scopf_daemon.formats.networks.psse.layouts import HEADER, REVISIONS, Layout, layouts_of, sections_of
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.errors import InputError

SUBSTATION_PARTS = ("substation node", "substation switching device", "substation terminal")
SOLVER_SETTINGS = ("general", "gauss", "newton", "adjust", "tysl", "solver", "rating")

_CHECKED_BY_COMMENT = ("load", "fixed shunt", "generator", "branch", "transformer", "switched shunt")
_NEEDED = ("bus", "load", "fixed shunt", "generator", "branch", "system switching device", "transformer")
_OTHER_LINES = Layout.of("further lines")


@dataclass
class Sections:
    header: Record
    title: str
    revision: int
    records: defaultdict[str, list[list[Record]]] = field(default_factory=lambda: defaultdict(list))  # each its lines
    warnings: list[str] = field(default_factory=list)

    def first_lines(self, section: str) -> list[Record]:
        return [lines[0] for lines in self.records[section]]


def read_header(source: TextSource) -> Record:
    if (header := source.take(HEADER)) is None:
        raise InputError(f"{source.name}: is empty")
    if header.fields[0] not in ("0", "1", ""):
        raise source.error(f"{header.place}: this is not the start of a PSS/E RAW file, such as 0, 100.0, 33")
    return header


def stated_revision(header: Record) -> int | None:
    """Old files give it only in the comment."""
    in_comment = re.search(r"PSS\S{0,5}E[- ](\d\d)\b", header.comment, re.IGNORECASE)
    revision = int(header.number("REV", 0)) or (int(in_comment[1]) if in_comment else None)
    header.source.check()
    if revision is not None and revision not in REVISIONS:
        known = f"{REVISIONS[0]} to {REVISIONS[-1]}"
        raise header.source.error(f"{header.place}, REV: revision {revision} is not read; save the case as {known}")
    return revision


def read_sections(source: TextSource, revision: int) -> Sections:
    header, layouts = read_header(source), layouts_of(revision)
    sections = Sections(header, source.take_text(2), revision)
    if revision >= 34 and (first := source.peek()) and (first.ends_section or first.fields[0][:1].isalpha()):
        _take_system_wide(source)
    for name in sections_of(revision):
        _pass_unknown_section(source, name)
        expected = announced if (announced := announced_by(source.section_end)) in _CHECKED_BY_COMMENT else name
        if (name, expected) == ("system switching device", "transformer"):
            continue  # some programs leave this section out
        for record in source.section(layouts[name]):
            if expected != name:
                raise source.error(
                    f"{record.place}: revision {revision} has {name} data here, but the comment above announces "
                    f"{expected} data; check REV in the first line, and the 0 that closes each section"
                )
            sections.records[name].append([record, *_further_lines(source, record, layouts, revision)])
        if source.section_end is None and not source.has_quit:
            if name in _NEEDED:
                raise InputError(f"{source.name}: ends before its {name} data, with no Q; it seems cut short")
            if name not in ("GNE", "induction machine"):
                sections.warnings.append(f"the file ends before its {name} data, with no Q, and may be cut short")
            break
    _take_last_sections(source, sections, layouts)
    return sections


def announced_by(section_end: Record | None) -> str:
    """Return the name of the next section, if the comment after the 0 gives it."""
    found = re.search(r"\bbegin\s+(.+?)\s+(data|tables)\b", section_end.comment, re.IGNORECASE) if section_end else None
    return one_line(found[1]).lower()[:40] if found else ""


def _take_system_wide(source: TextSource) -> None:
    settings = Layout.of("solver settings", table="system-wide")
    for record in source.section(settings):
        if (keyword := record.fields[0]).lower() not in SOLVER_SETTINGS:
            record.layout = Layout.of("unknown", table=f"system-wide {keyword[:20]}")


def _pass_unknown_section(source: TextSource, expected: str) -> None:
    """Take a section that the format does not have, if the comments before and after it both tell that it is one."""
    announced = announced_by(source.section_end)
    is_known = not announced or any(name.lower() in announced for name in sections_of(REVISIONS[-1]))
    if not is_known and announced_by(source.peek(to_section_end=True)) == expected.lower():
        list(source.section(Layout.of("unknown", table=announced)))


def _take_last_sections(source: TextSource, sections: Sections, layouts: dict[str, Layout]) -> None:
    while record := source.peek():
        announced = announced_by(source.section_end)
        if "substation" in layouts and announced in ("", "substation") and not sections.records["substation"]:
            for station in source.section(layouts["substation"]):
                parts = [record for part in SUBSTATION_PARTS for record in source.section(layouts[part])]
                sections.records["substation"].append([station, *parts])
        elif record.ends_section or stated_revision(sections.header):
            list(source.section(Layout.of("unknown", table=announced or "an unknown section's")))
        else:
            raise source.error(f"{record.place}: revision {sections.revision} has no more sections")
    source.take_rest(_OTHER_LINES)


def _further_lines(source: TextSource, first: Record, layouts: dict[str, Layout], revision: int) -> list[Record]:
    lines = [first]
    match first.layout.kind:
        case "transformer":
            lines.append(source.continuation(first, layouts["impedances"]))
            # All fields of a winding have defaults, so its line may be blank.
            windings = range(3 if first.whole("K", 0) else 2)
            lines += [source.continuation(first, layouts["winding"], even_blank=True) for _ in windings]
        case "two-terminal DC" | "VSC DC" as kind:
            lines += [source.continuation(first, layouts["converter" if "VSC" in kind else "bridge"]) for _ in "12"]
        case "multi-terminal DC":
            lines += [source.continuation(first, layouts["terminal"]) for _ in range(first.whole("NCONV"))]
            dc_side = range(first.whole("NDCBS") + first.whole("NDCLN"))
            lines += [source.continuation(first, _OTHER_LINES) for _ in dc_side]
        case "impedance correction" if revision >= 34:
            while _table_goes_on(lines[-1], source.peek(), is_first=len(lines) == 1):
                lines.append(source.continuation(first, _OTHER_LINES))
        case "GNE":
            # NAME, MODEL, NTERM, the buses and three counts; the status then has a line of its own.
            if len(first.fields) == 6 + first.whole("NTERM", 1):
                lines.append(source.continuation(first, layouts["GNE status"]))
            while (following := source.peek()) and not following.ends_section and not _starts_device(following):
                lines.append(source.continuation(first, _OTHER_LINES))
    return lines[1:]


def _starts_device(line: Record) -> bool:
    """Of a GNE device's lines, only the first has a model's name and then a number."""
    return len(line.fields) > 2 and line.fields[1].lstrip("'\"")[:1].isalpha() and line.fields[2].isdigit()


def _table_goes_on(last: Record, following: Record | None, *, is_first: bool) -> bool:
    """A table has six points to a line, and ends at a point of zeros."""
    points = last.fields[is_first:]
    is_full = len(points) == 18 and any(value.strip("+-0.eE") for value in points[-3:])
    return is_full and following is not None and len(following.fields) % 3 == 0
