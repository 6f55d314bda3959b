"""What a network file holds and the model does not."""

from collections.abc import Iterable
from dataclasses import dataclass

ELEMENTS_KEPT = 10


@dataclass(frozen=True, slots=True)
class Omission:
    what: str  # a table, column or extension by the file's name for it, or a sentence
    count: int  # of the elements or records that have it
    could_hide_violation: bool
    elements: tuple[str, ...] = ()  # the first few, where they have ids


def caveats(omissions: Iterable[Omission]) -> list[str]:
    """Return a line for each omission that a verdict must state beside itself."""
    return [f"{one.what} ({one.count:,})" for one in omissions if one.could_hide_violation]
