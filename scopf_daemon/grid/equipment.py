"""What a network holds beside its tables. These refer to elements by id, so they outlast any selection of rows."""

import cmath
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Consumer:
    """One of the loads that make up a bus's load. It keeps its part when a forecast scales that."""

    id: str  # "consumer:4"
    name: str
    bus: str
    power: complex
    label: str = ""  # among the loads of its bus, as PSS/E numbers them


@dataclass(frozen=True)
class Link:
    """A DC link. Its two converters are rows of `Generators`. Power counts as taken at the from end."""

    id: str  # "link:1"
    name: str
    p_min: float
    p_max: float
    constant_loss: float = 0.0
    loss_per_power: float = 0.0
    controllable: bool = True

    @property
    def converters(self) -> tuple[str, str]:
        return f"{self.id}:from", f"{self.id}:to"

    def received(self, taken: float) -> float:
        """What the to end feeds in."""
        return taken - self.constant_loss - self.loss_per_power * abs(taken)

    def taken_for(self, received: float) -> float:
        """Invert `received`."""
        gross = received + self.constant_loss
        return gross / (1 - math.copysign(self.loss_per_power, gross))


@dataclass(frozen=True)
class Shifter:
    """The settings that a phase shifter can take, in order of angle."""

    branch: str
    taps: tuple[complex, ...]  # as `Branches.tap`
    positions: tuple[int, ...] = ()  # the file's number of each, if it has one
    impedances: tuple[complex, ...] = ()  # at each tap; none where the branch's own holds throughout

    def angle_of(self, tap: complex) -> float:
        """From the first tap."""
        return cmath.phase(tap / self.taps[0])

    def nearest(self, angle: float) -> int:
        return min(range(len(self.taps)), key=lambda at: abs(self.angle_of(self.taps[at]) - angle))


@dataclass(frozen=True)
class Group:
    """One piece of equipment that is modelled by several branches, such as a three-winding transformer."""

    id: str
    name: str
    members: tuple[str, ...]


@dataclass(frozen=True)
class MergedBus:
    """A bus of the file that closed switches make one with another."""

    id: str
    name: str
    into: str


@dataclass(frozen=True)
class Contingency:
    """Elements that are lost together: branches, groups, units, links, consumers, buses, or `load:BUS`."""

    id: str
    name: str
    elements: tuple[str, ...]
    budget_factor: float | None = None  # in place of the policy's `post_contingency_factor`


def short_id(element: str) -> str:
    """As it stands in the id of a limit or a series: `branch:7` gives `flow:7`, and `line:7` gives `flow:line:7`."""
    kind, _, rest = element.partition(":")
    return rest if kind in ("bus", "branch", "gen") else element
