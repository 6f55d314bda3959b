"""Records whose fields are read by name, and which remember those that were."""

import math
from collections.abc import Collection
from dataclasses import dataclass

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.psse.layouts import Layout
from scopf_daemon.grid.errors import InputError

_LARGEST = 1e30
_EVERY_FIELD = -1
_UNKNOWN = Layout.of("unknown")


class Source:
    """A file's records, and the faults found in them."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.records: list[Record] = []
        self.faults: dict[str, None] = {}

    def error(self, place_and_cause: str) -> InputError:
        """For a fault that stops the reading; it comes with those before it."""
        return InputError.of_all([*self.faults, f"{self.name}, {place_and_cause}"])

    def check(self) -> None:
        if self.faults:
            raise InputError.of_all(list(self.faults))


@dataclass(slots=True, eq=False)
class Record:
    """One line or row. A field that is blank, omitted or not in the layout has its default; with none it is required.

    A bad field is reported to the source and reads as a harmless value, so that all faults show at once.
    """

    source: Source
    line: int
    fields: list[str]  # Text keeps its quotes.
    comment: str = ""
    layout: Layout = _UNKNOWN
    used: int = 0  # A bit for each column that has been read.
    element: str = ""  # The id of what it describes.
    in_service: bool = True

    @property
    def place(self) -> str:
        return f"{self.layout.counted_by} {self.line}"

    @property
    def ends_section(self) -> bool:
        return self.fields[:1] == ["0"] and not any(field.strip("0.") for field in self.fields)

    def describes(self, element: str, *, in_service: bool) -> None:
        self.element, self.in_service = element, in_service

    def skip(self, names: str) -> None:
        """Count fields as read, where a warning speaks for them or the record's other fields void them."""
        for name in names.split():
            self.raw(name)

    def skip_rest(self) -> None:
        self.used = _EVERY_FIELD

    def fault(self, name: str, cause: str) -> None:
        title = self.layout.titles[self.layout.columns[name]] if name in self.layout.columns else name
        self.source.faults[f"{self.source.name}, {self.place}, {title}: {cause}"] = None

    def raw(self, name: str) -> str:
        if (column := self.layout.columns.get(name)) is None:
            return ""
        self.used |= 1 << column
        return self.fields[column] if column < len(self.fields) else ""

    def text(self, name: str, default: str = "") -> str:
        raw = self.raw(name)
        if raw.startswith(("'", '"')):
            if len(raw) < 2 or raw[-1] != raw[0]:
                self.fault(name, "the quote is not closed")
            raw = raw[1:-1].replace(2 * raw[0], raw[0])
        return one_line(raw) or default

    def number(self, name: str, default: float | None = None, *, is_limit: bool = False) -> float:
        """A limit may be infinite, which some programs write as the largest number that they have."""
        if not (raw := self.raw(name)):
            if default is not None:
                return default
            self.fault(name, "is missing, and has no default")
            return 1.0
        if abs(value := as_number(raw)) <= _LARGEST:
            return value if abs(value) > 1 / _LARGEST else 0.0
        if is_limit and not math.isnan(value):
            return math.copysign(math.inf, value)
        self.fault(name, f"{one_line(raw)[:40]} is not a finite number")
        return 1.0 if default is None else default

    def positive(self, name: str, default: float | None = None) -> float:
        if (value := self.number(name, default)) > 0:
            return value
        self.fault(name, f"{value:g} is not above 0")
        return 1.0

    def whole(self, name: str, default: int | None = None, among: Collection[int] = ()) -> int:
        value = self.number(name, default)
        if value % 1 or abs(value) >= 2**31:
            self.fault(name, f"{value:g} is not a whole number of up to 9 digits")
        elif among and value not in among:
            self.fault(name, f"{value:g} is none of {', '.join(map(str, among))}")
        else:
            return int(value)
        return 1 if default is None else default

    def is_on(self, name: str) -> bool:
        return self.whole(name, 1, (0, 1)) == 1


def as_number(field: str) -> float:
    """Return NaN for anything else."""
    try:
        return float(field.lower().replace("d", "e"))  # Fortran's 1.5D-3
    except ValueError:
        return math.nan
