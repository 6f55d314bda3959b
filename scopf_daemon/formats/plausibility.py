"""Values that cannot be right for their series."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from scopf_daemon.formats.forecasts import Forecast, format_time
from scopf_daemon.formats.series import MEASURED, UNCERTAIN, Target, load_members
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.time_series.missing_values import PLACEHOLDERS
from scopf_daemon.formats.time_series.notes import Notes
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import UNLIMITED_POWER

_OVER_CAPACITY = 1.5
_OVER_THE_CASE = 20.0  # for one load, one source or a rating
_UNDER_THE_CASE = 0.01  # for a total of loads
_OWN_CONSUMPTION = 0.02  # of an idle plant's capacity
_SMALL_MW = 1.0
_VOLTAGES = (0.7, 1.3)
_CLOCK_SKEW = timedelta(hours=1)


class Plausibility:
    def __init__(self, study: Study, case: Study | None = None) -> None:
        """With `case`, the study is on a snapshot. What suits either passes: a derating must not bar its own end."""
        self._study, self._ranges = study, dict[Target, tuple[float, float, str]]()
        self._of_case = Plausibility(case) if case and case is not study else None

    def check(self, row: Forecast, now: datetime) -> Target:
        """What the row applies to. Raises InputError where its series is unknown, or cannot take this value."""
        series, catalog = row.series, self._study.catalog
        target, is_actual = catalog.find(series), catalog.is_actual(series)
        # Such a row would outrank every true one until that time.
        if row.issued_at > now + _CLOCK_SKEW:
            raise InputError(f"issued_at {format_time(row.issued_at)} is in the future; is its time zone right?")
        if (is_actual or target.kind in MEASURED) and row.valid_at > now + _CLOCK_SKEW:
            raise InputError(f"{series} is a measurement, but valid_at {format_time(row.valid_at)} is in the future")
        if (is_actual or target.kind not in UNCERTAIN) and (row.std_mw or row.p10_mw is not None):
            raise InputError(f"{series} is not a forecast, and takes no std_mw, p10_mw or p90_mw")
        if target.kind in ("status", "branch_status"):
            if row.mw not in (0, 1):
                raise InputError(f"{series} takes 0 (out of service) or 1 (in service), not {row.mw:g}")
            return target
        least, most, basis = self._widest_range(target)
        if is_actual and target.kind == "availability":  # an idle plant's meter shows its own consumption
            least = -0.1 * most
        if row.mw < 0 <= least:
            raise InputError(f"{series} cannot be negative, and is {row.mw:g}")
        for column, value in (("", row.mw), (" std_mw", row.std_mw), (" p90_mw", row.p90_mw)):
            if value is not None and (value > most or (value < least and not column)):
                side = "over" if value > most else "under"
                hint = _unit_hint(value, least, most) if target.kind != "voltage" else ""
                raise InputError(f"{series}{column} of {value:g} is far {side} {basis}{hint}")
        return target

    def mended(self, row: Forecast, now: datetime, is_export: bool, notes: Notes) -> Forecast | None:
        """Return the row without the harmless flaws of published data, or None if it only holds a place."""
        if row.mw > 0:
            return row
        catalog = self._study.catalog
        target, is_actual = catalog.find(row.series), catalog.is_actual(row.series)
        is_unknown = target.kind in ("load", "area_load") or (is_actual and row.valid_at > now + _CLOCK_SKEW)
        if is_export and row.mw in PLACEHOLDERS and is_unknown:
            notes.count(f"Cells of {row.mw:g} left out, which stand for values that are not yet known", row.series)
            return None
        if row.mw and target.kind == "availability" and not is_actual:
            least, most, _ = self._widest_range(target)
            if least == 0 and row.mw >= -_OWN_CONSUMPTION * most / _OVER_CAPACITY:
                notes.count("Slightly negative values taken as 0", row.series)
                return replace(row, mw=0.0)
        return row

    def _widest_range(self, target: Target) -> tuple[float, float, str]:
        if target not in self._ranges:
            ranges = [self._range(target)]
            if self._of_case and self._of_case._study.catalog.has(target):
                ranges.append(self._of_case._range(target))
            self._ranges[target] = min(one[0] for one in ranges), *max(one[1:] for one in ranges)
        return self._ranges[target]

    def _range(self, target: Target) -> tuple[float, float, str]:
        network, kind = self._study.network, target.kind
        buses, units, branches, base = network.buses, network.generators, network.branches, network.base_mva
        load = np.maximum(buses.load.real, 0) * buses.in_service * base
        supply = units.capacity[units.capacity < UNLIMITED_POWER].clip(0).sum() * base
        grid = max(5 * load.sum(), 2 * supply)
        if kind == "voltage":
            return *_VOLTAGES, "1 p.u.; give voltages in per unit"
        if kind in ("load", "area_load"):
            mw = load[load_members(buses, target)].sum()
            return _UNDER_THE_CASE * mw, min(grid, 100 * mw + _SMALL_MW), f"the case's {mw:g} MW"
        if kind == "bus_load":
            mw = abs(buses.load[buses.ids.index(target.key)].real) * base
            most = min(grid, max(_OVER_THE_CASE * mw, 0.02 * load.sum())) if mw else grid
            return -most, most, f"the case's {mw:g} MW"
        if kind == "source":
            source = next(one for one in self._study.settings.uncertainty.source if one.name == target.key)
            if source.capacity_mw is not None:
                most = _OVER_CAPACITY * source.capacity_mw
                return -most, most, f"its capacity of {source.capacity_mw:g} MW"
            most = max(_OVER_THE_CASE * (abs(source.forecast_mw) + source.std_mw), 2 * load.sum())
            return -most, most, f"the study's {source.forecast_mw:g} MW, and the source has no capacity_mw"
        if kind in ("rating", "emergency_rating"):
            mva = branches.rating[branches.ids.index(target.key)] * base
            if np.isinf(mva):
                return 1e-3, grid, "any rating of this grid; status: takes a branch out"
            return _UNDER_THE_CASE * mva, _OVER_THE_CASE * mva, f"the case's rating of {mva:g} MVA"
        unit = units.ids.index(target.key)
        lowest, capacity = min(units.p_min[unit], 0) * base, max(units.capacity[unit], 0) * base
        least = 0.0 if kind in ("availability", "pmax") and capacity else _OVER_CAPACITY * lowest - _SMALL_MW
        if kind in ("setpoint", "schedule"):
            least -= 0.1 * capacity
        return least, _OVER_CAPACITY * capacity + _SMALL_MW, f"the unit's range of {lowest:g} to {capacity:g} MW"


def _unit_hint(value: float, least: float, most: float) -> str:
    if value > most and least <= value / 1000 <= most:
        return "; is it in kW?"
    return "; is it in GW?" if 0 < value < least <= 1000 * value <= most else ""
