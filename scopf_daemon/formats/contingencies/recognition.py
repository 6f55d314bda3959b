"""The format of a contingency list, told by its content, and the headings of one that is a table."""

import re
from typing import Literal

from scopf_daemon.formats.tables import REMARKS

ListFormat = Literal["toml", "con", "contab", "exago", "aux", "powsybl", "crac"]

SUFFIXES: dict[str, ListFormat] = {".toml": "toml", ".con": "con", ".m": "contab", ".cont": "exago", ".aux": "aux"}
COLUMNS = ("id", "elements", "name", "budget_factor", "probability", *REMARKS)

# A format must show all of its marks, and the first that does counts.
_JSON_MARKS: dict[ListFormat, tuple[bytes, ...]] = {
    "crac": (rb'"type"\s*:\s*"crac"|"networkelementsids"|"flowcnecs"',),
    "powsybl": (rb'"contingenc(ies|ylists)"|"type"\s*:\s*"(default|list|identifier|\w+criterion)"',),
}
_AUTOMATIC = rb"^[ \t]*(single|double|parallel)[ \t]+\w+[ \t]+(in|from)[ \t]+((sub)?system|area|zone|kv)[ \t]+[^,;\n]+$"
_TEXT_MARKS: dict[ListFormat, tuple[bytes, ...]] = {
    "toml": (rb"^[ \t]*(\[\[\s*)?contingenc(y|ies)\s*(\]\]|=)",),
    "contab": (rb"^[ \t]*(function[ \t]+)?(chgtab|contab)\s*=|^[^%\n]*\bct_t(brch|gen|bus|load)[ \t,]+\d",),
    "aux": (rb"^[ \t]*(data\b[^(\n]*\(\s*\w+\s*,\s*\[|contingency\w*[ \t]*\w*[ \t]*\([^)]*\)\s*(//.*\s*)*+\{)",),
    "con": (
        rb"^[ \t]*contingency\b|" + _AUTOMATIC,
        rb"^[ \t]*(end[ \t]*([/!].*)?$|(open|trip|disconnect|remove)[ \t][^,;\n]*\bbus[ \t][^,;\n]*$)|" + _AUTOMATIC,
    ),
    "exago": (rb"""\A\s*\d+ *, *[1-4] *(, *\d+ *){3}, *('[^'\n]*'|"[^"\n]*"|\w+) *, *[01] *, *[\d.e+-]+ *$""",),
}
_UNREAD_XML = {
    rb"<(\w+:)?crac_marketdocument\b": "a CRAC in the CIM format (CRAC_MarketDocument)",
    rb"<(\w+:)?cracdocument\b": "a CRAC in the CSE format (CRACDocument)",
    rb"<(\w+:)?flowbasedconstraintdocument\b": "a CRAC in the flow-based format (FlowBasedConstraintDocument)",
    rb":keyword>(co|ae|ra|er|ssi)<|<\w+:contingencyequipment\b": "a part of a CRAC in ENTSO-E's NC (CSA) profiles",
    rb"<contingencylist\b": "a contingency list of GridPACK",
}
_START_BYTES = 2**18


def plain_start(content: bytes) -> bytes:
    """A file's start as the marks expect it: in lower case, with plain newlines, and with UTF-16 made ASCII."""
    start = content[:_START_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return start.replace(b"\r\n", b"\n").replace(b"\r", b"\n").lower()


def is_json(start: bytes) -> bool:
    return bool(re.match(rb'\s*(\{|\[\s*[{"\]])', start))


def marked_format(start: bytes) -> ListFormat | None:
    """None for a table, and for what is no list."""
    formats = _JSON_MARKS if is_json(start) else _TEXT_MARKS
    return next((name for name, marks in formats.items() if all(re.search(one, start, re.M) for one in marks)), None)


def unread_xml_format(start: bytes) -> str | None:
    """The name of a list's format that is known but not read."""
    return next((name for mark, name in _UNREAD_XML.items() if re.search(mark, start)), None)


def column_of(heading: str) -> str:
    """One of COLUMNS, or nothing. `Element 2` is a further column of elements."""
    word = re.sub(r"[\s-]+", "_", heading.lower())
    if re.fullmatch(r"elements?[_.#]*\d*", word):
        return "elements"
    return "id" if word in ("contingency", "contingency_id") else word if word in COLUMNS else ""
