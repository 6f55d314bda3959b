"""What was left out of a file, changed, or taken by a convention, gathered for whoever sent it."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from scopf_daemon.formats.messages import one_line, some_of


class Notes:
    def __init__(self) -> None:
        self._names = defaultdict[str, Counter[str]](Counter)

    def name(self, what: str, name: str) -> None:
        self._names[what][name] += 0

    def count(self, what: str, name: str) -> None:
        self._names[what][name] += 1

    def __iter__(self) -> Iterator[str]:
        for what, counts in self._names.items():
            names = [one_line(name)[:80] + f" ({count})" * bool(count) for name, count in counts.items()]
            yield f"{what}: {some_of(names, 20)}"
