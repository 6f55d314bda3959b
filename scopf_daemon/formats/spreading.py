"""Zonal series, spread over their plants by capacity."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

from scopf_daemon.formats.forecasts import ACTUAL, Forecast
from scopf_daemon.formats.messages import did_you_mean, some_of
from scopf_daemon.formats.series import Catalog, Target
from scopf_daemon.formats.settings import Settings
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import UNLIMITED_POWER, Network


class Plant(NamedTuple):
    target: Target
    series: str
    share: float


class Spreading:
    def __init__(self, settings: Settings, network: Network, catalog: Catalog, place: str) -> None:
        units, sources = network.generators, settings.uncertainty.source
        self._capacity = {Target("source", one.name): one.capacity_mw or 0.0 for one in sources}
        self._words = [(one.name, Target("source", one.name)) for one in sources]
        for row, (id_, name) in enumerate(zip(units.ids, units.names, strict=True)):
            if not units.is_converter[row]:
                target, capacity = Target("availability", id_), float(units.capacity[row])
                self._capacity[target] = capacity * network.base_mva * (0 < capacity < UNLIMITED_POWER)
                self._words += [(id_, target), (name, target)]
        self.plants: dict[str, list[Plant]] = {}
        faults = []
        for zone, patterns in settings.forecasts.spread.items():
            try:
                self.plants[zone] = self._plants(zone, patterns, catalog)
            except InputError as error:
                faults.append(f"{place}: forecasts.spread.{zone}: {error}")
        if faults:
            raise InputError.of_all(faults)

    def knows(self, series: str) -> bool:
        return series.removeprefix(ACTUAL) in self.plants

    def capacity_mw(self, target: Target) -> float:
        """0 where it is not known."""
        return self._capacity.get(target, 0.0)

    def spread(self, row: Forecast, correlation: Mapping[Target, float]) -> Iterator[Forecast]:
        """Plants that do not move as one get a wider deviation, so that their sum has the zone's."""
        if (plants := self.plants.get(row.series.removeprefix(ACTUAL))) is None:
            yield row
            return
        common = min(correlation.get(plant.target, 1.0) for plant in plants)
        wider = 1 / math.sqrt(common + (1 - common) * sum(plant.share**2 for plant in plants))
        for _, series, share in plants:
            low, high = (
                None if mw is None else share * (row.mw + wider * (mw - row.mw)) for mw in (row.p10_mw, row.p90_mw)
            )
            std = row.std_mw and share * wider * row.std_mw
            series = ACTUAL * row.series.startswith(ACTUAL) + series
            yield replace(row, series=series, mw=share * row.mw, std_mw=std, p10_mw=low, p90_mw=high)

    def _plants(self, zone: str, patterns: tuple[str, ...], catalog: Catalog) -> list[Plant]:
        if catalog.knows(zone):
            raise InputError("is the name of another series already")
        targets: dict[Target, None] = {}
        for pattern in patterns:
            exact = [target for word, target in self._words if word == pattern]
            if not (found := exact or [target for word, target in self._words if fnmatchcase(word, pattern)]):
                hint = did_you_mean(pattern, [word for word, _ in self._words])
                raise InputError(f'no unit or source matches "{pattern}"{hint}')
            targets |= dict.fromkeys(found)
        if twice := [one.series for plants in self.plants.values() for one in plants if one.target in targets]:
            raise InputError(f"these plants are in another zonal series too: {some_of(twice)}")
        if unsized := [catalog.name(target) for target in targets if not self._capacity[target]]:
            raise InputError(f"these plants have no capacity; give each a capacity_mw: {some_of(unsized)}")
        total = sum(self._capacity[target] for target in targets)
        return [Plant(target, catalog.name(target), self._capacity[target] / total) for target in targets]
