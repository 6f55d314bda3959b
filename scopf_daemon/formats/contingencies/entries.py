"""What the readers of contingency lists give."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from scopf_daemon.formats.messages import one_line
from scopf_daemon.grid.errors import InputError


@dataclass
class Entry:
    place: str  # the file and the line
    id: str
    name: str = ""
    elements: list[str] = field(default_factory=list)
    budget_factor: float | None = None
    probability: float | None = None
    faults: list[str] = field(default_factory=list)  # they count unless the study excludes the entry

    def __post_init__(self) -> None:
        self.id, self.name = one_line(self.id), one_line(self.name)

    @contextmanager
    def collecting(self, place: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.faults.append(f"{place or self.place}: {self.id}: {error}" if self.id else f"{self.place}: {error}")


def unsupported(what: str) -> InputError:
    return InputError(
        f"{what} cannot be studied; to go on without this contingency, put its id in contingencies.exclude"
    )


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
