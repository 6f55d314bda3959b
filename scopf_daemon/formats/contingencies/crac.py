"""The contingencies of a CRAC in OpenRAO's JSON. Its monitored elements and remedial actions are noted as not used."""

from collections.abc import Iterator
from typing import Any

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Lines, Listing
from scopf_daemon.formats.contingencies.json_lists import read_json_list
from scopf_daemon.formats.files import File
from scopf_daemon.grid.errors import InputError


def read_crac(file: File, elements: Elements) -> Listing:
    def entries(document: Any, lines: Lines) -> Iterator[Entry]:
        lines.place_of("contingencies")  # Their ids may stand in earlier parts too.
        for given in document.get("contingencies") or ():
            entry = Entry(lines.place_of(given["id"]), given["id"], given.get("name") or "")
            if not isinstance(words := given.get("networkElementsIds", []), list):
                raise InputError(f"{entry.id}: networkElementsIds must be a list in [ ]")
            for word in words:
                with entry.collecting(lines.place_of(word)):
                    entry.elements.append(elements.find(word))
            yield entry

    return read_json_list(file, "a CRAC of OpenRAO", entries)
