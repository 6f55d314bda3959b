"""The present as it is measured, and whether the measurements agree with the forecast and with each other."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.series import LOADS, MEASURED, Target, load_members
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.arrays import positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.security.assess import assess
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Controls, Problem
from scopf_daemon.security.result import Result
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.planning.doubts import Doubt
from scopf_daemon.service.scenario import Scenario, forecast_loads, of_kind
from scopf_daemon.service.standing import SetPoints

Basis = Literal["measured", "assumed"]

_DEVIATIONS = 4.0  # A gap within this many standard deviations of the forecast is an ordinary error.
_DRIFT_PER_HOUR = 0.1  # The part of the load by which it may have moved since it was measured.
_NOTED_PART = 0.01  # Of the load. A smaller unit or move is not worth a word.
_UNDER_MINIMUM = 0.5
_MOST_LOSSES = 0.05  # Of the load.


def measured_outputs(study: Study, outlook: Outlook) -> dict[str, float]:
    """Return the MW of each unit whose output is measured, by the snapshot or by a later row."""
    units = study.network.generators
    running = units.take(units.in_service & ~units.is_converter & outlook.measurements.has_snapshot)
    in_snapshot = dict(zip(running.ids, (running.p * study.network.base_mva).tolist(), strict=True))
    return in_snapshot | of_kind(outlook, "setpoint")


def with_implied_sources(study: Study, outlook: Outlook) -> Outlook:
    """Return the outlook with actuals for the study's sources, as far as a snapshot balances without them.

    They then give less than forecast, or its loads are net of them. Adding them would undo the measured dispatch.
    """
    measured, sources = outlook.measurements, study.settings.uncertainty.source
    mw = {one.name: outlook.values.get(Target("source", one.name), one.forecast_mw) for one in sources}
    mw |= {target.key: value for target, value in measured.actuals.items() if target.kind == "source"}
    unmeasured = {name: value for name, value in mw.items() if Target("source", name) not in measured.actuals}
    if not measured.has_snapshot or not (total := sum(unmeasured.values())):
        return outlook
    problem = replace(study.problem(source_mw=mw), contingencies=(), errors=ErrorModel.none())
    result, units = assess(problem), problem.network.generators
    if result.status == "failed":
        return outlook
    surplus = units.p[~units.is_converter].sum() * problem.network.base_mva - sum(one.p_mw for one in result.generators)
    part = 1 - min(max(float(surplus) / total, 0.0), 1.0)
    implied = {Target("source", name): part * value for name, value in unmeasured.items()}
    return replace(outlook, measurements=replace(measured, actuals=measured.actuals | implied))


def following_the_weather(outlook: Outlook, planned: SetPoints) -> Outlook:
    """Return the outlook with what has become available since the snapshot as the output of each uncurtailed plant."""
    measured = outlook.measurements
    outputs = {
        Target("setpoint", target.key): max(mw, 0.0)
        for target, mw in measured.actuals.items()
        if measured.has_snapshot and target.kind == "availability" and target in outlook.values
        if target.key in planned.units and not planned.units[target.key].held_back
    }
    return replace(outlook, values=outputs | outlook.values)


def as_measured(study: Study, outlook: Outlook) -> Outlook:
    """Return the outlook with the measured loads and injections in the place of their forecasts, as uncertain."""
    measured, values = outlook.measurements, outlook.values | outlook.measurements.limits
    actual_loads = {target: mw for target, mw in measured.actuals.items() if target.kind in LOADS}
    if measured.has_snapshot:
        values = {target: mw for target, mw in values.items() if target.kind not in LOADS} | actual_loads
    elif actual_loads:
        # A forecast that overlaps an actual would take the change back if it kept its own total.
        forecast = forecast_loads(study, outlook)[0]
        buses = forecast_loads(study, Outlook(outlook.valid_at, actual_loads), forecast)[0]
        for target in [one for one in (*values, *actual_loads) if one.kind in LOADS]:
            values[target] = float(buses.load.real[load_members(buses, target)].sum()) * study.network.base_mva
    for target, mw in measured.actuals.items():
        if target.kind == "source":
            values[target] = mw
        elif target.kind == "availability" and target in values:
            values[target] = max(mw, 0.0)
    for unit, mw in measured_outputs(study, outlook).items():
        if (target := Target("availability", unit)) in values:  # What a unit gives is available.
            values[target] = max(values[target], mw)
    return replace(outlook, values=values)


def balanced_by_the_unmeasured(problem: Problem, dispatch: Dispatch, outlook: Outlook) -> Dispatch:
    """Where only some units are measured, the others have made up the difference, as far as their limits go."""
    network, measured = problem.network, list(of_kind(outlook, "setpoint"))
    units = network.generators
    shares = problem.participation * (positions(units.ids, measured) < 0)
    if not measured or outlook.measurements.has_snapshot or not shares.any() or network.area_of_bus.max() > 0:
        return dispatch
    plain = replace(problem, contingencies=(), participation=shares / shares.sum(), controls=Controls(), link_shares={})
    if (balanced := Prepared(plain).balance(replace(dispatch, levers={}))) is None:
        return dispatch
    p = np.clip(balanced.p, np.minimum(units.p_min, dispatch.p), np.maximum(units.p_max, dispatch.p))
    return replace(dispatch, p=np.where(shares > 0, p, dispatch.p))


class MeasuredPlan:
    """Checks the measurements behind a standing plan, once it is assessed. Powers are in MW."""

    def __init__(
        self, study: Study, outlook: Outlook, measured: Outlook, forecast: Scenario, present: Scenario, result: Result
    ) -> None:
        """`forecast` is the scenario of `outlook`, and `present` that of `measured`."""
        self._study, self._outlook, self._forecast, self._result = study, outlook, forecast, result
        self._network, self._fed = present.problem.network, present.fed_units
        self._outputs, self._present = measured_outputs(study, outlook), measured
        self._load = max(float(self._network.buses.load.real.clip(0).sum()) * self._network.base_mva, 1.0)
        self._error = _DEVIATIONS * _total_std_mw(forecast.problem)
        self._moved = sum(unit.p_mw - self._outputs[unit.id] for unit in result.generators if unit.id in self._outputs)
        if result.status == "failed" and self.basis == "measured":  # With no power flow, the losses are not known.
            demand = float(self._network.demand.real.sum()) * self._network.base_mva
            self._moved = demand - sum(unit.p_mw for unit in result.generators)

    @property
    def basis(self) -> Basis:
        """Measured if every running unit that can be dispatched has a measurement that is not stale."""
        name, units = self._study.catalog.name, self._network.generators
        stale = {one.key for one in self._outlook.values if one.kind in MEASURED and name(one) in self._outlook.stale}
        wanted = set(units.take(~units.is_converter & (units.p_max > units.p_min)).ids) - self._fed
        return "measured" if self._outputs and wanted <= self._outputs.keys() - stale else "assumed"

    @property
    def notes(self) -> tuple[str, ...]:
        units, notes = self._network.generators, []
        if self._outputs and self.basis == "assumed":
            others = [unit for unit in units.take(~units.is_converter).ids if unit not in self._outputs]
            notes += [f"these units have no measurement, and are taken to follow the plan: {some_of(others)}"] * bool(
                others
            )
        if abs(self._moved) > _NOTED_PART * self._load:
            notes.append(f"balancing moves the measured units by {self._moved:+,.0f} MW in all")
        return tuple(notes)

    def doubts(self, planned: Dispatch) -> Iterator[Doubt]:
        """`planned` is what the last recommendation has the units give under the forecast."""
        settings, since = self._study.settings.snapshots, self._outlook.valid_at
        drift = _DRIFT_PER_HOUR * self._outlook.measurements.age_seconds / 3600 * self._load
        load, plants = self._gaps(planned)
        gap = max(abs(load), abs(plants), abs(load - plants))
        if gap > max(settings.forecast_gap * self._load, self._error) + drift:
            gaps = {"the load": load, "the output of the plants that follow the weather": plants}
            words = (
                f"{what} is measured {abs(mw):,.0f} MW {'over' if mw > 0 else 'under'} its forecast"
                for what, mw in gaps.items()
                if abs(mw) > _NOTED_PART * gap
            )
            yield Doubt("forecast_gap", ", and ".join(words), since, gap)
        if (missing := abs(self._imbalance())) > max(settings.imbalance * self._load, self._error):
            detail = f"the measured units must move by {self._moved:+,.0f} MW to meet the load and the losses"
            yield Doubt("imbalance", detail, since, missing)
        overdue = {unit: abs(self._outputs.get(unit, 0.0)) for unit in self._outlook.measurements.overdue}
        if running := [unit for unit, mw in overdue.items() if mw > _NOTED_PART * self._load]:
            detail = f"units are measured running during their planned outage: {some_of(running)}"
            yield Doubt("unit_running_in_outage", detail, since, sum(overdue.values()))
        units, base = self._network.generators, self._network.base_mva
        is_low = np.array([self._outputs.get(unit, np.inf) for unit in units.ids]) < _UNDER_MINIMUM * units.p_min * base
        if len(low := units.take(is_low & (units.p_min > 0) & (units.p_max * base > _NOTED_PART * self._load))):
            named = [f"{name} ({id_})" for name, id_ in zip(low.names, low.ids, strict=True)]
            detail = f"units in service are measured far under their minimum, as if tripped: {some_of(named)}"
            yield Doubt("unit_under_minimum", detail, since, float(low.p_max.sum()) * base)

    def _gaps(self, planned: Dispatch) -> tuple[float, float]:
        """Return by how much the load, and the plants that have forecasts, are measured over those."""
        study, outlook, network = self._study, self._outlook, self._forecast.problem.network
        forecast, measured = (forecast_loads(study, one)[0] for one in (outlook, self._present))
        load = float((measured.load - forecast.load).real[forecast.in_service].sum()) * network.base_mva
        actuals = {target: mw for target, mw in outlook.measurements.actuals.items() if target.kind not in LOADS}
        plants = sum(
            mw - outlook.values.get(target, study.case_value(target))
            for target, mw in actuals.items()
            if target.kind == "source" or target in outlook.values
        )
        for row, unit in enumerate(network.generators.ids):
            target = Target("availability", unit)
            if unit in self._fed and unit in self._outputs and target not in actuals:
                # Anything between the plan and the forecast may be curtailment.
                least, most = float(planned.p[row]) * network.base_mva, outlook.values[target]
                plants -= min(max(self._outputs[unit], least), most) - self._outputs[unit]
        return load, plants

    def _imbalance(self) -> float:
        """Less what explains it: units that have tripped or started since, and load that is cut off."""
        measured, running = self._outlook.measurements, set(self._network.generators.ids)
        tripped = sum(mw for unit, mw in self._outputs.items() if unit not in running)
        started = sum(unit.p_mw for unit in self._result.generators if unit.id not in self._outputs)
        explained = [tripped, -sum(shed.mw for shed in self._result.shed), -started * measured.has_snapshot]
        explained += [-_MOST_LOSSES * self._load] * (self._result.status == "failed")
        least, most = sum(min(mw, 0) for mw in explained), sum(max(mw, 0) for mw in explained)
        return self._moved - min(max(self._moved, least), most)


def _total_std_mw(problem: Problem) -> float:
    errors, sign = problem.errors, problem.errors.direction.real
    variance = ((errors.own_std * sign) ** 2).sum() + ((sign @ errors.loadings) ** 2).sum()
    return float(np.sqrt(variance)) * problem.network.base_mva
