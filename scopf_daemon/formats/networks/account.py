"""A reader's account of its file: whatever is not used as it stands is named here, with its count."""

from collections.abc import Sequence
from dataclasses import replace

from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.grid.network import Network
from scopf_daemon.grid.omission import ELEMENTS_KEPT, Omission

_UNUSED_TITLES = {
    True: "not used, which could hide a violation",
    False: "not used, and of no bearing on the verdict",
}


class Account:
    def __init__(self) -> None:
        self._sentences: dict[str, dict[str, None]] = {}  # the elements of each, in order and once each
        self._warnings: set[str] = set()
        self._unused: dict[tuple[str, bool], Omission] = {}

    def note(self, what: str, *elements: str) -> None:
        """Say how something was read, where that cannot hide a violation. Elements gather under equal words."""
        self._sentences.setdefault(what, {}).update(dict.fromkeys(elements))

    def warn(self, what: str, *elements: str) -> None:
        """Say what is left out or approximated in a way that could hide a violation."""
        self.note(what, *elements)
        self._warnings.add(what)

    def unused(self, name: str, holders: int | Sequence[str], *, harmless: bool = False) -> None:
        """Record a table, column or extension that is not read, with the records in which it is not at its default.

        What a reader does not know to be harmless could hide a violation.
        """
        count, elements = (holders, ()) if isinstance(holders, int) else (len(holders), tuple(holders))
        if count:
            name, could_hide = one_line(name), not harmless
            before = self._unused.get((name, could_hide), Omission(name, 0, could_hide))
            self._unused[name, could_hide] = Omission(
                name, before.count + count, could_hide, (*before.elements, *elements)[:ELEMENTS_KEPT]
            )

    def attach_to(self, network: Network) -> Network:
        sentences = {what: tuple(elements) for what, elements in self._sentences.items()}
        notes = [f"{what}: {some_of(elements)}" if elements else what for what, elements in sentences.items()]
        for could_hide, title in _UNUSED_TITLES.items():
            names = [
                f"{one.what} ({one.count:,})" for one in self._unused.values() if one.could_hide_violation == could_hide
            ]
            notes += [f"{title}: {', '.join(names)}"] * bool(names)
        warned = (
            Omission(what, len(elements) or 1, True, elements[:ELEMENTS_KEPT])
            for what, elements in sentences.items()
            if what in self._warnings
        )
        unused = (replace(one, what=f"{one.what} is not used") for one in self._unused.values())
        return replace(network, notes=(*network.notes, *notes), left_out=(*network.left_out, *warned, *unused))
