"""Our own lists in TOML, and the same entries in a study."""

import tomllib
from collections.abc import Callable, Iterable, Iterator

from pydantic import ValidationError

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.contingencies.entries import Entry, Lines, Listing
from scopf_daemon.formats.contingencies.settings import Definition
from scopf_daemon.formats.files import File
from scopf_daemon.formats.section import Section
from scopf_daemon.formats.text import decode_text
from scopf_daemon.formats.validation_errors import describe
from scopf_daemon.grid.errors import InputError


class _Document(Section):
    contingency: tuple[Definition, ...]


def read_toml(file: File, elements: Elements) -> Listing:
    text = decode_text(file.content, file.name)
    try:
        definitions = _Document.model_validate(tomllib.loads(text)).contingency
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{file.name}: not valid TOML: {error}") from None
    except ValidationError as error:
        raise InputError(describe(error, file.name)) from None
    return Listing(file.name, list(defined(definitions, elements, Lines(file.name, text).place_of)))


def defined(definitions: Iterable[Definition], elements: Elements, place_of: Callable[[str], str]) -> Iterator[Entry]:
    for one in definitions:
        id_ = one.id or one.name or " + ".join(one.elements)
        place = place_of(one.id or one.name or one.elements[0])
        entry = Entry(place, id_, one.name or "", budget_factor=one.budget_factor, probability=one.probability)
        for word in one.elements:
            with entry.collecting(place_of(word)):
                entry.elements.append(elements.find(word))
        yield entry
