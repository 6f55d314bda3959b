"""What an outage in one synchronous area does to the others: a link trips with either converter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import Flags, positions
from scopf_daemon.grid.equipment import Contingency
from scopf_daemon.security.outages import compile_outages, lost_units
from scopf_daemon.security.problem import Problem

_AUXILIARY_LOAD = 0.1  # of its generation; an area with no more load than this is only a plant


class LinkTrips(NamedTuple):
    definitions: dict[str, Contingency]  # of the contingencies that black out an area or trip links, with those links
    blackouts: list[tuple[str, ...]]  # by area: the contingencies after which all of it is lost


def link_trips(areas: Sequence[Problem], is_dc_island: Flags) -> LinkTrips:
    """A DC island is lost with its last link. So is a plant, which is also lost with its last unit."""
    main = np.argmax([area.network.buses.load.real.sum() * ~is_dc_island[at] for at, area in enumerate(areas)])
    sides = [_Side(area, bool(number == main), bool(is_dc_island[number])) for number, area in enumerate(areas)]
    definitions, blackouts = {}, [list[str]() for _ in areas]
    for id_, own in {id_: one for side in sides for id_, one in side.contingencies.items()}.items():
        tripped, before = {link for side in sides for link in side.links_lost(id_)}, -1
        while before < len(tripped):
            before = len(tripped)
            tripped.update(link for side in sides if side.stops(id_, tripped) for link in side.converter)
        dark = [number for number, side in enumerate(sides) if side.is_dependent and side.stops(id_, tripped)]
        for number in dark:
            blackouts[number].append(id_)
        if dark or not tripped <= set(own.elements):
            elements = (*own.elements, *sorted(tripped.difference(own.elements)))
            definitions[id_] = Contingency(id_, own.name, elements, own.budget_factor)
    return LinkTrips(definitions, [tuple(ids) for ids in blackouts])


class _Side:
    """One area, as its links to the others see it."""

    def __init__(self, area: Problem, is_main: bool, is_dc_island: bool) -> None:
        network, units = area.network, area.network.generators
        ends = {link.id: positions(link.converters, units.ids) for link in network.links}
        self.converter = {id_: int(rows.max()) for id_, rows in ends.items() if rows.min() < 0}
        self._is_main, self._balances = is_main, area.participation > 0
        self._regulates = network.regulating_units
        is_plant = network.buses.load.real.clip(0).sum() <= _AUXILIARY_LOAD * abs(units.p[~units.is_converter].sum())
        self.is_dependent = bool(self.converter) and not is_main and (is_dc_island or is_plant)
        # A hub with nothing but converters passes power from one link to another.
        self._links_needed = 2 if units.is_converter.all() and not network.demand.any() else 1
        self.contingencies: dict[str, Contingency] = {}
        self._lost: dict[str, Flags] = {}
        if self.converter:
            outages = compile_outages(area)
            for id_, name, row in zip(area.contingencies, outages.names, outages.table, strict=True):
                lost = lost_units(network, row, outages.topology)
                if lost.any():
                    self.contingencies[id_] = area.definitions.get(id_) or Contingency(id_, name, (id_,))
                    self._lost[id_] = lost

    def links_lost(self, contingency: str) -> list[str]:
        lost = self._lost.get(contingency)
        return [] if lost is None else [link for link, unit in self.converter.items() if lost[unit]]

    def stops(self, contingency: str, tripped: set[str]) -> bool:
        if self._is_main or not self.converter:
            return False
        stays = ~self._lost.get(contingency, np.zeros(len(self._balances), bool))
        stays[[unit for link, unit in self.converter.items() if link in tripped]] = False
        is_cut_off = self.is_dependent and len(self.converter.keys() - tripped) < self._links_needed
        return is_cut_off or not self._balances[stays].any() or not self._regulates[stays].any()
