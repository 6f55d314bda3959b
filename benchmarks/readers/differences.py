"""Where two solutions of one state differ by more than their solvers' accuracy."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from benchmarks.readers.state import State
from scopf_daemon.security.result import INTACT

_VOLTAGE_TOLERANCE = 2e-4  # p.u.
_FLOW_TOLERANCE = 1e-3  # of the grid's largest flow
_LEAST_FLOW_MVA = 1e-5  # the tolerance in a grid that carries nothing
# A violation that only one side finds counts once it is this far over the limit.
_BANDS = {"flow": 0.01, "vmin": 0.002, "vmax": 0.002}


@dataclass(frozen=True, order=True)
class Difference:
    size: float  # in multiples of its tolerance
    words: str
    state: str = INTACT
    bus: str = ""


def with_buses_merged(state: State, into: Mapping[str, str]) -> State:
    """Name the buses that closed switches join as the product does."""
    merged = State(flow={(branch, into.get(bus, bus)): mva for (branch, bus), mva in state.flow.items()})
    merged.voltage = {into.get(bus, bus): magnitude for bus, magnitude in state.voltage.items()}
    for (kind, element), excess in state.excess.items():
        merged.add_excess(kind, into.get(element, element), excess)
    return merged


def in_power_flow(ours: State, theirs: State) -> Iterator[Difference]:
    """Over all that the peer has, so that an element which we drop shows as a difference from 0."""
    for bus, magnitude in theirs.voltage.items():
        if (size := abs((own := ours.voltage.get(bus, 0.0)) - magnitude) / _VOLTAGE_TOLERANCE) > 1:
            yield Difference(size, f"intact, {bus}: {own:.4f} p.u. against {magnitude:.4f}", bus=bus)
    tolerance = max(_FLOW_TOLERANCE * max(map(abs, theirs.flow.values()), default=0.0), _LEAST_FLOW_MVA)
    for (branch, bus), mva in theirs.flow.items():
        if (size := abs((own_mva := ours.flow.get((branch, bus), 0j)) - mva) / tolerance) > 1:
            yield Difference(size, f"intact, {branch} at {bus}: {own_mva:.4g} MVA against {mva:.4g}", bus=bus)


def in_violations(state: str, ours: State | None, theirs: State | None) -> Iterator[Difference]:
    if ours is None or theirs is None:
        if theirs is not None:
            yield Difference(math.inf, f"{state}: only the peer finds a solution", state)
        elif ours is not None:
            yield Difference(math.inf, f"{state}: only we find a solution", state)
        return
    for kind, element in ours.excess.keys() | theirs.excess.keys():
        if kind != "flow" and element not in theirs.voltage:
            continue  # The peer does not report this bus.
        own, other = (side.excess.get((kind, element), -math.inf) for side in (ours, theirs))
        if max(own, other) > _BANDS[kind] and min(own, other) <= 0:
            size = (max(own, other) - (min(own, other) if math.isfinite(own + other) else 0.0)) / _BANDS[kind]
            words = f"{state}, excess over {kind} of {element}: {_shown(own)} against {_shown(other)}"
            yield Difference(size, words, state, element)


def _shown(excess: float) -> str:
    return f"{excess:+.1%}" if math.isfinite(excess) else "none"
