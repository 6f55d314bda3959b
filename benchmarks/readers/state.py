"""One solved state of a grid, in the product's ids, and what a peer must offer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

DEFAULT_BAND = 0.9, 1.1  # the documented voltage limits where a file gives none


@dataclass
class State:
    voltage: dict[str, float] = field(default_factory=dict)  # by bus, in p.u.; 0 where it is dead
    flow: dict[tuple[str, str], complex] = field(default_factory=dict)  # MVA into a branch from one of its buses
    # By ("flow", branch) as a part of the rating, and by ("vmin" or "vmax", bus) in p.u. Negative inside the limit.
    excess: dict[tuple[str, str], float] = field(default_factory=dict)

    def add_bus(self, bus: str, magnitude: float, low: float, high: float) -> None:
        """NaN stands for a dead bus, and for a limit that the file does not give."""
        self.voltage[bus] = magnitude if magnitude > 0 else 0.0
        if magnitude > 0:
            self.add_excess("vmin", bus, (min(DEFAULT_BAND[0], high) if math.isnan(low) else low) - magnitude)
            self.add_excess("vmax", bus, magnitude - (max(DEFAULT_BAND[1], low) if math.isnan(high) else high))

    def add_excess(self, kind: str, element: str, excess: float) -> None:
        """The worst of an element's limits counts."""
        if not math.isnan(excess):
            self.excess[kind, element] = max(excess, self.excess.get((kind, element), -math.inf))


class Peer(Protocol):
    """It reads the file and its limits by itself. From the product it takes only ids and participation factors."""

    shares_omissions: tuple[str, ...]  # It leaves these out too, so a warning with these words explains nothing.

    def intact(self) -> State:
        """Solve with no reactive limits, or raise an error that says why it cannot."""

    def can_take_out(self, contingency: str) -> bool: ...

    def after(self, contingencies: Sequence[str]) -> dict[str, State | None]:
        """Solve with reactive limits, once the intact grid is solved. None stands for no solution."""
