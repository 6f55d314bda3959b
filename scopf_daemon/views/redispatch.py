"""The way from one plan's set points to another's."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from typing import Literal

from scopf_daemon.formats.set_point_table import csv_text
from scopf_daemon.security.result import Result

Quantity = Literal["output", "link", "shed", "shifter", "voltage", "reactive", "participation"]
# The unit, and the least change that is listed.
_SCALES: dict[Quantity, tuple[str, float]] = {
    "output": ("MW", 0.05),
    "link": ("MW", 0.05),
    "shed": ("MW", 0.0),
    "shifter": ("°", 0.01),
    "voltage": ("p.u.", 0.0005),
    "reactive": ("MVAr", 0.05),
    "participation": ("%", 0.05),
}
_LEAST_MVAR = 1e-3


@dataclass(frozen=True, slots=True)
class Change:
    id: str
    name: str
    quantity: Quantity
    before: float | None  # None where the first plan does not have it
    after: float
    change: float | None
    unit: str


@dataclass(frozen=True, slots=True)
class Redispatch:
    changes: list[Change]  # shed load, then the largest of each quantity first
    cost: float  # per hour, over that of the first plan
    cost_from_schedule: float | None  # where that is what the study minimises
    cured: int  # breaches of the first plan
    remaining: int
    new: int


def redispatch(before: Result, after: Result) -> Redispatch | None:
    """None unless the second plan was assessed in full, and the first has set points."""
    if after.status == "failed" or not before.generators:
        return None
    old = {(id_, quantity): value for id_, _, quantity, value in _set_points(before)}
    holding = _buses_that_respond(before, after)
    changes = []
    for id_, name, quantity, value in _set_points(after):
        unit, least = _SCALES[quantity]
        was = 0.0 if quantity == "shed" else old.get((id_, quantity))
        if (was is None or abs(value - was) > least) and (quantity != "voltage" or id_ in holding):
            changes.append(Change(id_, name, quantity, was, value, None if was is None else value - was, unit))
    order = ["shed", *_SCALES]
    changes.sort(key=lambda one: (order.index(one.quantity), -abs(one.change or 0)))
    was_over, is_over = ({(pair.contingency, pair.limit) for pair in one.breaches} for one in (before, after))
    cost = math.nan if before.status == "failed" else after.cost - before.cost
    counts = len(was_over - is_over), len(was_over & is_over), len(is_over - was_over)
    return Redispatch(changes, cost, after.redispatch_cost, *counts)


def redispatch_csv(moves: Redispatch, status: str) -> str:
    """Each row has the status of the plan that it leads to."""
    columns = ("status", *(field.name for field in fields(Change)))
    return csv_text(columns, ({"status": status} | asdict(change) for change in moves.changes))


def _set_points(result: Result) -> Iterator[tuple[str, str, Quantity, float]]:
    buses = {bus.id: bus for bus in result.buses}
    for unit in result.generators:
        yield unit.id, unit.name, "output", unit.p_mw
        yield unit.id, unit.name, "participation", 100 * unit.participation
    for bus in dict.fromkeys(bus for bus, _ in _reactive_outputs(result).values() if bus in buses):
        yield bus, buses[bus].name, "voltage", buses[bus].set_point_pu
    for link in result.links:
        if link.p_from_mw is not None:
            yield link.id, link.name, "link", link.p_from_mw
        yield link.id, link.name, "participation", 100 * link.participation
    yield from ((one.id, one.name, "shifter", one.angle_deg) for one in result.shifters)
    yield from ((f"source:{one.name}", one.name, "reactive", one.q_mvar) for one in result.sources)
    yield from ((one.bus, buses[one.bus].name if one.bus in buses else one.bus, "shed", one.mw) for one in result.shed)


def _reactive_outputs(result: Result) -> dict[str, tuple[str, float]]:
    """The bus and the MVAr of each unit and converter."""
    outputs = {unit.id: (unit.bus or "", unit.q_mvar) for unit in result.generators}
    for link in result.links:
        for (id_, mva), bus in zip(link.outputs.items(), filter(None, (link.from_bus, link.to_bus)), strict=False):
            outputs[id_] = bus, mva.imag
    return outputs


def _buses_that_respond(before: Result, after: Result) -> set[str]:
    """Where no unit changes its reactive output, the voltage only follows the grid, and is nothing to set."""
    old = _reactive_outputs(before)
    new = _reactive_outputs(after).items()
    return {bus for id_, (bus, mvar) in new if id_ not in old or abs(mvar - old[id_][1]) > _LEAST_MVAR}
