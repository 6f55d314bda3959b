"""An operator's own actions, put into a plan's set points."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scopf_daemon.formats.messages import did_you_mean, some_of
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.security.levers import shift_id
from scopf_daemon.service.standing import SetPoints, UnitSetPoint

_VOLTAGES = 0.5, 1.5  # p.u.; outside these, the figure is surely in another unit
_ROUNDING = 1e-3


def with_actions(plan: SetPoints, network: Network, actions: Sequence[Mapping[str, Any]]) -> SetPoints:
    """Each action has a `type`, an `id` or a name, and `to`, as a remedy's. `network` is the one to be assessed."""
    plan = replace(plan, units=dict(plan.units), voltages=dict(plan.voltages), levers=dict(plan.levers))
    setters = {"output": _set_output, "voltage": _set_voltage, "link": _set_link, "shifter": _set_shifter}
    for number, action in enumerate(actions, 1):
        try:
            setters[action["type"]](plan, network, action["id"], action["to"])
        except InputError as error:
            raise InputError(f"actions[{number}]: {error}") from None
    return plan


def _set_output(plan: SetPoints, network: Network, word: str, mw: float) -> None:
    units = network.generators.take(~network.generators.is_converter)
    row = _find(word, units.ids, units.names, "a running unit")
    _check(units.names[row], mw, units.p_min[row] * network.base_mva, units.p_max[row] * network.base_mva, "MW")
    _set_power(plan, network, units.ids[row], mw)


def _set_voltage(plan: SetPoints, network: Network, word: str, pu: float) -> None:
    buses = network.buses.take(network.regulated)
    row = _find(word, buses.ids, buses.names, "a bus whose voltage is regulated")
    _check(buses.names[row], pu, *_VOLTAGES, "p.u.")
    plan.voltages[buses.ids[row]] = pu, plan.voltages.get(buses.ids[row], (pu, 0.0))[1]


def _set_link(plan: SetPoints, network: Network, word: str, mw: float) -> None:
    links = [one for one in network.links if set(one.converters) <= set(network.generators.ids)]
    link = links[_find(word, [one.id for one in links], [one.name for one in links], "a link in service")]
    _check(link.name, mw, link.p_min * network.base_mva, link.p_max * network.base_mva, "MW")
    _set_power(plan, network, link.converters[0], -mw)


def _set_shifter(plan: SetPoints, network: Network, word: str, degrees: float) -> None:
    """It goes to the nearest tap."""
    ids, names = (
        [one.branch for one in network.shifters],
        dict(zip(network.branches.ids, network.branches.names, strict=True)),
    )
    shifter = network.shifters[_find(word, ids, [names[id_] for id_ in ids], "a phase shifter")]
    first = float(np.angle(shifter.taps[0], deg=True))
    _check(names[shifter.branch], degrees, first, first + math.degrees(shifter.angle_of(shifter.taps[-1])), "°")
    plan.levers[shift_id(shifter.branch)] = shifter.angle_of(
        shifter.taps[shifter.nearest(math.radians(degrees - first))]
    )


def _set_power(plan: SetPoints, network: Network, unit: str, mw: float) -> None:
    was = plan.units.get(unit) or UnitSetPoint(network.places[unit][0], mw, 0.0, True)
    plan.units[unit] = was._replace(p_mw=mw, held_back=True)


def _find(word: str, ids: Sequence[str], names: Sequence[str], what: str) -> int:
    rows = [row for row, id_ in enumerate(ids) if id_ == word]
    rows = rows or [row for row, name in enumerate(names) if name.casefold() == word.casefold()]
    if not rows:
        raise InputError(f"{word[:80]!r} is not {what}{did_you_mean(word[:80], [*ids, *names])}")
    if len(rows) > 1:
        raise InputError(f"{word!r} may be any of {some_of([ids[row] for row in rows])}; use the id")
    return rows[0]


def _check(name: str, value: float, lowest: float, highest: float, unit: str) -> None:
    if not lowest - _ROUNDING <= value <= highest + _ROUNDING:
        raise InputError(f"{name} can be set from {lowest:g} to {highest:g} {unit}, not to {value:g}")
