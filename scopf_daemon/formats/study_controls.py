"""What a study lets the optimiser move, and what it has it minimise, for one time step."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from scopf_daemon.formats.control_settings import DEFAULT
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.settings import Settings
from scopf_daemon.formats.study_references import matching_units, unit_rows
from scopf_daemon.grid.arrays import Flags, Floats, positions
from scopf_daemon.grid.equipment import Link
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import UNLIMITED_POWER, Generators, Network
from scopf_daemon.security.problem import Controls, PowerRatio, Redispatch


class StepControls:
    def __init__(self, settings: Settings, path: Path, live: Network, fed_units: Collection[str]) -> None:
        self._settings, self._path, self._live = settings, path, live
        self._is_fed = positions(live.generators.ids, list(fed_units)) >= 0
        self._flexible = [link for link in live.links if link.controllable and link.p_min < link.p_max]
        self._inner = [link for link in self._flexible if len(set(self._areas_of(link))) == 1]

    def network(self) -> Network:
        """With the ranges of the links that can move. The to end's follows from the from end's, and never binds."""
        units, notes = self._live.generators, self._live.notes
        p_min, p_max = units.p_min.copy(), units.p_max.copy()
        for link in self._inner:
            start, end = positions(link.converters, units.ids)
            p_min[start], p_max[start], spare = -link.p_max, -link.p_min, link.p_max - link.p_min
            p_min[end], p_max[end] = link.received(link.p_min) - spare, link.received(link.p_max) + spare
            if not self._settings.links.optimize and link.id not in self.link_shares() and not self._corrects_by_links:
                p_min[[start, end]] = p_max[[start, end]] = units.p[[start, end]]
        if held := [link.id for link in self._flexible if link not in self._inner and not self._forms_grid(link)]:
            notes += (f"links between synchronous areas keep their schedule, and take no share: {some_of(held)}",)
        if instant := [
            id_ for id_, reach in (self.corrective_reach() or {}).items() if reach == np.inf and id_ in units.ids
        ]:
            notes += (
                f"in corrective action, units with no ramp rate can move over their whole range: {some_of(instant)}",
            )
        p_min, p_max = np.clip([p_min, p_max], -UNLIMITED_POWER, UNLIMITED_POWER)
        return replace(self._live, generators=replace(units, p_min=p_min, p_max=p_max), notes=notes)

    def participation(self) -> Floats:
        response, live = self._settings.response, self._live
        rule = response.participation or ("file" if live.prefers_weights else "range")
        units, area = live.generators, live.area_of_bus[live.generators.bus]
        weights = _weights("range" if rule == "optimize" else rule, units, self._is_fed & ~self._chosen(False))
        weights *= self._chosen(True)
        if not response.participation and not response.units:
            allowed = weights * (positions(units.ids, list(live.non_participating)) < 0)
            weights = np.where(np.bincount(area, allowed)[area] > 0, allowed, weights)
        if not weights[area == 0].any():
            raise InputError(
                f"{self._path}: response.participation: no unit in service has a share in balancing the grid; "
                'give one a range between Pmin and Pmax, or a weight such as { "gen:1" = 1.0 }'
            )
        for fallback in (_weights("range", units, self._is_fed), 1.0 * ~units.is_converter):  # in the lesser areas
            weights = np.where(np.bincount(area, weights)[area] > 0, weights, fallback)
        weights = np.where(live.areas.in_dc_island[units.bus], live.areas.grid_forming, weights)
        return np.asarray(weights / np.bincount(area, weights)[area])

    def link_shares(self) -> dict[str, float]:
        given = self._settings.links.participation
        if isinstance(given, str):
            return {link.id: 0.0 for link in self._inner}
        return {link.id: given[word] for link in self._inner for word in (link.name, link.id) if word in given}

    def controls(self, source_mw: Mapping[str, float]) -> Controls:
        settings, live = self._settings, self._live
        is_optimized = settings.response.participation == "optimize"
        prices = self._by_unit(settings.response.reserve_price, 0.0) * live.base_mva
        ratios = (
            PowerRatio(one.name, one.bus, source_mw.get(one.name, one.forecast_mw) / live.base_mva, one.q_per_p, *span)
            for one in settings.uncertainty.source
            if (span := one.ratio_range)
        )
        return Controls(
            units=live.generators.take((self.participation() > 0) & is_optimized).ids,
            reserve_price={
                id_: price for id_, price in zip(live.generators.ids, prices.tolist(), strict=True) if price
            },
            links=tuple(link.id for link in self._inner if settings.links.optimize),
            link_shares=tuple(self.link_shares()) * (settings.links.participation == "optimize"),
            power_ratios=tuple(ratios),
            shifters=tuple(one.branch for one in live.shifters if settings.shifters.optimize),
        )

    def corrective_reach(self) -> dict[str, float] | None:
        if (within := self._settings.corrective.within) is None:
            return None
        units, reach = self._live.generators, self._live.generators.ramp_per_minute * (within / timedelta(minutes=1))
        movable = np.flatnonzero(~units.is_converter & (units.p_max > units.p_min))
        links = self._inner if self._corrects_by_links else ()
        return {units.ids[at]: float(reach[at]) for at in movable} | {link.id: np.inf for link in links}

    def redispatch(self, schedule_mw: Mapping[str, float]) -> Redispatch | None:
        """A unit that is fed by a forecast is scheduled to give all that it can."""
        objective, units, base = self._settings.objective, self._live.generators, self._live.base_mva
        if objective.minimize == "cost" and not self._live.has_costs:
            raise InputError(f"{self._path}: objective.minimize: the network has no costs; network.table can add them")
        if objective.minimize != "redispatch" and self._live.has_costs:
            if unused := objective.model_fields_set - {"minimize"}:
                raise InputError(
                    f'{self._path}: objective.{min(unused)}: has no effect without minimize = "redispatch"'
                )
            return None
        given = self._by_unit({**objective.schedule_mw, **schedule_mw}, np.nan) / base
        schedule = np.where(np.isnan(given), np.where(self._is_fed, units.p_max, units.p), given)
        up, down = (self._by_unit(prices, np.nan) * base for prices in (objective.up_price, objective.down_price))
        can_move = ~units.is_converter & (units.p_max > units.p_min)
        for key, fault, culprits in (
            ("up_price", f'give a "{DEFAULT}", or a price for', np.isnan(up)),
            ("down_price", f'give a "{DEFAULT}", or a price for', np.isnan(down)),
            ("down_price", "going down must not earn more than going up costs, as it does for", up + down < 0),
        ):
            if (culprits & can_move).any():
                raise InputError(
                    f"{self._path}: objective.{key}: {fault} {some_of(units.take(culprits & can_move).ids)}"
                )
        up, down = np.nan_to_num([up, down]) * ~units.is_converter
        return Redispatch(schedule, up, down, objective.dead_band_mw / base)

    @property
    def _corrects_by_links(self) -> bool:
        return self._settings.corrective.within is not None and self._settings.corrective.links

    def _areas_of(self, link: Link) -> list[int]:
        units = self._live.generators
        return list(self._live.area_of_bus[units.bus[positions(link.converters, units.ids)]])

    def _forms_grid(self, link: Link) -> bool:
        return bool(self._live.areas.grid_forming[positions(link.converters, self._live.generators.ids)].any())

    def _chosen(self, otherwise: bool) -> Flags:
        units, words = self._live.generators, self._settings.response.units
        rows = [row for word in words or () for row in matching_units(units, word)]
        return np.isin(np.arange(len(units)), rows) if words else np.full(len(units), otherwise)

    def _by_unit(self, given: Mapping[str, float], otherwise: float) -> Floats:
        units = self._live.generators
        values = np.full(len(units), given.get(DEFAULT, otherwise), np.float64)
        for word, value in given.items():
            values[unit_rows(units, word)] = value
        return values


def _weights(rule: str | Mapping[str, float], units: Generators, is_fed: Flags) -> Floats:
    weights = np.zeros(len(units))
    if not isinstance(rule, str):
        for unit, weight in rule.items():
            weights[unit_rows(units, unit)] = weight
    elif rule == "file":
        weights = np.nan_to_num(units.weight) * ~is_fed
    else:
        lowest = units.p_min if rule == "range" else np.zeros(len(units))
        weights = np.maximum(units.p_max - lowest, 0) * ~is_fed * ~units.is_converter
        # A unit with no limit counts as the largest of the others, or it would take the whole response.
        unlimited = (weights > 0) & (np.maximum(units.p_max, -lowest) >= UNLIMITED_POWER)
        weights[unlimited] = weights[~unlimited].max(initial=0) or 1
    return np.asarray(weights * ~units.is_converter)
