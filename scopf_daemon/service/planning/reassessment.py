"""A plan's set points, assessed on a grid that is not the one they were made for."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import positions, scatter
from scopf_daemon.optimize.horizon_report import with_ramps
from scopf_daemon.optimize.ramps import Ramps
from scopf_daemon.optimize.search.base_case import without_load
from scopf_daemon.security.assess import assess
from scopf_daemon.security.levels import reaches
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Result, Shed
from scopf_daemon.service.scenario import Scenario
from scopf_daemon.service.standing import SetPoints


def assess_plan(scenario: Scenario, plan: SetPoints, monitor: Monitor = SILENT) -> Result:
    """Assess the set points, with the load that they shed. The units make up for any change by participation."""
    problem, shed = _with_shedding(scenario.problem, plan.shed_mw)
    result = assess(problem, plan.carried_to(scenario), monitor)
    if not shed or result.status == "failed":
        return result
    reason = "; ".join(filter(None, (f"buses where the plan sheds load: {len(shed)}", result.reason)))
    return replace(result, status="breach", reason=reason, shed=(*shed, *result.shed))


def within_ramps(result: Result, scenario: Scenario, origin: Mapping[str, float], minutes: float) -> Result:
    """Return the result, as a breach if units cannot reach it in time. `origin` has their outputs, per unit."""
    units, base = scenario.problem.network.generators, scenario.problem.network.base_mva
    outputs = {one.id: one.p_mw / base for one in result.generators}
    p = np.array([outputs.get(unit, origin[unit]) for unit in units.ids])
    excess = np.where(units.is_converter, -np.inf, Ramps([units], [minutes], origin).excess(0, [p]))
    return result if reaches(result.level, "warning") else with_ramps(result, scenario.problem, excess)


def _with_shedding(problem: Problem, planned_mw: Mapping[str, float]) -> tuple[Problem, list[Shed]]:
    """As much of it as there still is load."""
    network = problem.network
    rows = positions(list(planned_mw), network.buses.ids)
    load_mw = np.append(network.buses.load.real.clip(0) * network.base_mva, 0.0)[rows]
    mw = np.minimum(list(planned_mw.values()), load_mw)
    shed = [Shed(bus, size) for bus, size in zip(planned_mw, mw.tolist(), strict=True) if size > 0]
    return without_load(problem, scatter(mw[mw > 0] / network.base_mva, rows[mw > 0], len(network.buses))), shed
