"""What the readers of contingency lists give."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import NamedTuple

from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.grid.errors import InputError


class Unsupported(InputError):
    """An action that is understood, but is not the loss of an element that the model has."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} cannot be studied")


class Fault(NamedTuple):
    message: str
    is_unsupported: bool = False  # then nothing in the list is to be mended, and the cure is to exclude the entry


@dataclass
class Entry:
    place: str  # the file and the line
    id: str
    name: str = ""
    elements: list[str] = field(default_factory=list)
    budget_factor: float | None = None
    probability: float | None = None
    faults: list[Fault] = field(default_factory=list)  # they count unless the study excludes the entry

    def __post_init__(self) -> None:
        self.id, self.name = one_line(self.id), one_line(self.name)

    @contextmanager
    def collecting(self, place: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            message = f"{place or self.place}: {self.id}: {error}" if self.id else f"{self.place}: {error}"
            self.faults.append(Fault(message, isinstance(error, Unsupported)))


@dataclass
class Listing:
    """A file's contingencies, and notes on whatever else it holds."""

    file_name: str
    entries: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, what: str, names: Iterable[str]) -> None:
        """Nothing is noted where there are no names."""
        if distinct := list(dict.fromkeys(one_line(name)[:80] for name in names)):
            self.notes.append(f"{PurePath(self.file_name).name}: {what}: {some_of(distinct)}")

    def note_counts(self, what: str, counts: Mapping[str, int]) -> None:
        self.note(what, (f"{name} ({count})" for name, count in counts.items() if count))


class Lines:
    """Parsers of JSON and TOML keep no positions, so a value is looked for in the text, from the last one on."""

    def __init__(self, name: str, text: str) -> None:
        self._name, self._text, self._at, self._line = name, text, 0, 1

    def place_of(self, value: str) -> str:
        spellings = (json.dumps(value, ensure_ascii=False), json.dumps(value), f"'{value}'")
        for spelling in spellings:
            if (at := self._text.find(spelling, self._at)) >= 0:
                self._at, self._line = at, self._line + self._text.count("\n", self._at, at)
                break
        return f"{self._name}, line {self._line}"
