"""RAWX, PSS/E's JSON form, as the records that a RAW file of revision 35 would have."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from scopf_daemon.formats.files import File
from scopf_daemon.formats.json_text import parse_json
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.psse.layouts import HEADER, Layout, layouts_of
from scopf_daemon.formats.networks.psse.records import Record, Source
from scopf_daemon.formats.networks.psse.sections import SOLVER_SETTINGS, SUBSTATION_PARTS, Sections
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

_REVISION = 35
_OTHER_STUDIES = ("general", "sequence", "harmonics", "gic")  # beside "network"
_KINDS = {
    **{name: name for name in ("bus", "load", "generator", "transformer", "area", "zone", "owner")},
    **dict.fromkeys(SOLVER_SETTINGS, "solver settings"),
    **dict.fromkeys(("iatrans", "iatransfer"), "inter-area transfer"),
    **dict(zip(("subnode", "subswd", "subterm"), SUBSTATION_PARTS, strict=True)),
    "caseid": "case",
    "fixshunt": "fixed shunt",
    "acline": "branch",
    "sysswd": "system switching device",
    "twotermdc": "two-terminal DC",
    "vscdc": "VSC DC",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal DC",
    "ntermdcconv": "terminal",
    "ntermdcbus": "DC bus",
    "ntermdclink": "DC link",
    "msline": "multi-section line",
    "facts": "FACTS",
    "swshunt": "switched shunt",
    "gne": "GNE",
    "indmach": "induction machine",
    "sub": "substation",
}
# A row that RAW spreads over several lines: the kind of each further line, and the ending of its fields' names.
_FURTHER_LINES = {
    "transformer": (("impedances", ""), ("winding", "1"), ("winding", "2"), ("winding", "3")),
    "two-terminal DC": (("bridge", "r"), ("bridge", "i")),
    "VSC DC": (("converter", "1"), ("converter", "2")),
    "GNE": (("GNE status", ""),),
}
# Tables whose rows belong to a row of another, and the field that tells to which.
_MEMBERS = {
    "multi-terminal DC": ("NAME", ("terminal", "DC bus", "DC link")),
    "substation": ("IS", SUBSTATION_PARTS),
}
# RAW's names for a field, where they are not just in capitals. The first that a record has counts.
_RAW_NAMES = {
    **dict.fromkeys(("ibus", "iarea", "itable"), "I"),
    **dict.fromkeys(("loadid", "shntid", "machid", "imid", "mslid"), "ID"),
    **dict.fromkeys(("vsreg", "fcreg"), "REMOT"),
    **dict.fromkeys(("n", "nbrdg"), "NB"),
    **{"jbus": "J", "kbus": "K", "stat": "STATUS ST", "rpu": "R", "xpu": "X", "bpu": "B", "dgenm": "DGENF"},
    **{"nmet": "NMETR", "node": "NOD", "met": "METER", "swreg": "SWREM", "ib": "IP", "angmx": "ANMX", "angmn": "ANMN"},
    **{"isub": "IS", "inode": "NI", "jnode": "NJ", "swdid": "CKT", "uuid:string": "UUID"},
}


def read_rawx(file: File) -> Sections:
    source, document = Source(file.name), _document(file)
    layouts = layouts_of(_REVISION) | {"case": HEADER}
    rows: defaultdict[str, list[list[Record]]] = defaultdict(list)
    for name, table in document.pop("network").items():
        kind = _KINDS.get(name.lower(), "unknown")
        rows[kind] += _rows(source, one_line(name)[:40], kind, table, layouts)
    for name, content in document.items():
        layout = Layout(
            "other studies" if name in _OTHER_STUDIES else "unknown", {}, name[:40], (), f"{name[:40]}, part"
        )
        source.records += [Record(source, 1, [name], layout=layout)] * bool(content)
    for lines in rows["transformer"]:
        if not lines[0].whole("K", 0):
            lines.pop().skip_rest()
    for kind, (key, member_kinds) in _MEMBERS.items():
        owners = {lines[0].text(key): lines for lines in rows[kind]}
        for (member,) in (lines for member_kind in member_kinds for lines in rows[member_kind]):
            if (owner := member.text(key)) in owners:
                owners[owner].append(member)
            else:
                member.fault(key, f"there is no {kind} {owner}")
    rows["impedance correction"] = _correction_tables(rows["impedance correction"])
    if len(rows["case"]) > 1:
        raise source.error("caseid: it has several rows, where one is expected")
    header = rows["case"][0][0] if rows["case"] else Record(source, 1, [], layout=HEADER)
    header.skip("REV")  # The fields have names, so their order does not matter.
    return Sections(header, f"{header.text('TITLE1')} {header.text('TITLE2')}", _REVISION, rows)


def _document(file: File) -> dict[str, Any]:
    document = parse_json(decode_text(file.content, file.name, fallback_encoding="cp1252"), file.name, strict=False)
    if not isinstance(document, dict) or not isinstance(document.get("network"), dict):
        raise InputError(f'{file.name}: is not a PSS/E RAWX file: it has no "network" of tables')
    return document


def _rows(source: Source, name: str, kind: str, table: Any, layouts: dict[str, Layout]) -> Iterator[list[Record]]:
    titles, data = (table.get("fields"), table.get("data")) if isinstance(table, dict) else (None, None)
    if kind == "unknown":
        count = len(data) if isinstance(data, list) else bool(table)
        titles, data = ["content"], [["1"]] * count
    elif not (isinstance(titles, list) and isinstance(data, list) and all(isinstance(one, str) for one in titles)):
        raise source.error(f'{name}: a table needs a list of "fields" and a list of "data"')
    elif others := sorted(table.keys() - {"fields", "data"}):
        raise source.error(f'{name}: "{one_line(others[0])[:40]}" is not understood; a table has "fields" and "data"')
    parts = _parts(source, name, kind, titles, layouts)
    # A table of a single row may leave out the row's brackets.
    for number, row in enumerate([data] if data and not isinstance(data[0], list) else data, 1):
        if not isinstance(row, list) or len(row) > len(titles):
            raise source.error(f"{name}, row {number}: it is not a list of at most {len(titles)} values, one a field")
        values = [*map(_field, row), *[""] * (len(titles) - len(row))]
        lines = [Record(source, number, [values[at] for at in columns], layout=layout) for layout, columns in parts]
        source.records += lines
        yield lines


def _parts(
    source: Source, name: str, kind: str, titles: list[str], layouts: dict[str, Layout]
) -> list[tuple[Layout, list[int]]]:
    """Return the layout of each line that a row makes, with its columns. Unknown ones go to the first line."""
    lines = ((kind, ""), *_FURTHER_LINES.get(kind, ()))
    columns: list[dict[str, int]] = [{} for _ in lines]
    for column, title in enumerate(titles):
        spelt = re.sub(r"wdg(\d)(rate\d+)", r"\2\1", title.strip().lower()).replace("_", "-")
        known = (
            (at, candidate)
            for at, (line_kind, ending) in enumerate(lines)
            if line_kind in layouts and spelt.endswith(ending)
            for candidate in _candidates(spelt.removesuffix(ending))
            if candidate in layouts[line_kind].columns
        )
        at, raw_name = next(known, (0, _RAW_NAMES[spelt] if spelt in ("isub", "uuid:string") else spelt.upper()))
        if raw_name in columns[at]:
            raise source.error(f'{name}: it has the field "{one_line(title)[:40]}" twice')
        columns[at][raw_name] = column
    parts = []
    for (line_kind, _), found in zip(lines, columns, strict=True):
        positions, own_titles = dict(zip(found, range(len(found)), strict=True)), [titles[at] for at in found.values()]
        parts.append((Layout(line_kind, positions, name, own_titles, f"{name}, row"), list(found.values())))
    return parts


def _candidates(name: str) -> list[str]:
    return [name.upper(), *_RAW_NAMES.get(name, "").split()]


def _field(value: Any) -> str:
    """Return a value as RAW's free format has it."""
    text = "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
    return "'" + text.replace("'", "''") + "'" if text.startswith(("'", '"')) else text


def _correction_tables(rows: list[list[Record]]) -> list[list[Record]]:
    """Return a line of points for each table, where RAWX has a row for each point."""
    tables: dict[int, Record] = {}
    for (row,) in rows:
        number = row.whole("I")
        table = tables.setdefault(number, Record(row.source, row.line, [str(number)], layout=row.layout))
        table.fields += [repr(value) for value in (row.number("TAP"), row.number("REFACT"), row.number("IMFACT", 0))]
    return [[table] for table in tables.values()]
