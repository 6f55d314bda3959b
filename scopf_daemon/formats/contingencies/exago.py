"""ExaGO's native lists (.cont): a line for each outage, and one contingency for the lines that share a number."""

import re

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Listing, Unsupported
from scopf_daemon.formats.contingencies.psse_syntax import unquoted
from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

_LINE = re.compile(
    r" ?, ?".join(
        (
            *(rf"(?P<{name}>\d{{1,18}})" for name in ("number", "type", "bus", "from_bus", "to_bus")),
            r"""(?P<id>'[^']*'|"[^"]*"|\w+)""",
            r"(?P<status>\d)",
            r"(?P<probability>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)",
        )
    )
)
_UNIT, _LINE_OUTAGE, _TRANSFORMER, _LOAD = "1234"


def read_exago(file: File, elements: Elements) -> Listing:
    entries, probabilities = dict[int, Entry](), list[str]()
    for number, text in enumerate(decode_text(file.content, file.name).split("\n"), 1):
        if not (text := one_line(text)):
            continue
        place = f"{file.name}, line {number}"
        if not (outage := _LINE.fullmatch(text)):
            raise InputError(
                f"{place}: a line of ExaGO's list has number, type, bus, from bus, to bus, 'id', status and "
                f'probability, unlike "{text[:80]}"'
            )
        label = int(outage["number"])
        entry = entries.setdefault(label, Entry(place, f"cont:{label}"))
        with entry.collecting(place):
            entry.elements += _lost(outage, elements)
        probabilities += [outage["probability"]] * bool(float(outage["probability"]))
    listing = Listing(file.name, list(entries.values()))
    # They are given for each outage, not each contingency, and a small one would loosen the budgets.
    listing.note("ExaGO's probabilities are not used, so the study's budgets hold", probabilities)
    return listing


def _lost(outage: re.Match[str], elements: Elements) -> list[str]:
    kind, label = outage["type"], unquoted(outage["id"])
    if outage["status"] != "0":
        raise Unsupported(f"putting an element into service (status {outage['status']})")
    if kind in (_LINE_OUTAGE, _TRANSFORMER):
        return [elements.branch([elements.bus(outage[end]) for end in ("from_bus", "to_bus")], label)]
    if kind in (_UNIT, _LOAD):
        return elements.at_bus(elements.bus(outage["bus"]), "unit" if kind == _UNIT else "load", label)
    raise InputError(f"type {kind} is not 1 (a unit), 2 (a line), 3 (a transformer) or 4 (a load)")
