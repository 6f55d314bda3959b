"""A plan's set points, assessed on a grid or under forecasts that are not the ones it was made for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from scopf_daemon.formats.messages import did_you_mean
from scopf_daemon.formats.series import LOADS, Target, load_members
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Result
from scopf_daemon.service.analysis.actions import with_actions
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.planning.reassessment import assess_plan
from scopf_daemon.service.scenario import apply_outlook, forecast_loads
from scopf_daemon.service.standing import SetPoints
from scopf_daemon.views.subject import Subject


def what_if(
    study: Study,
    outlook: Outlook,
    plan: Subject,
    out: Sequence[str],
    mw: Mapping[str, float],
    actions: Sequence[Mapping[str, Any]] = (),
) -> Result:
    """Nothing is optimised: the units make up for the change by participation, as they would."""
    outlook = replace(outlook, values=outlook.values | _switched_off(study, plan.problem, out))
    for series, value in mw.items():
        outlook = _with_forecast(study, outlook, series, value)
    shed_mw = {one.bus: one.mw for one in plan.result.shed if one.bus in plan.problem.network.buses.ids}
    set_points = replace(SetPoints.recommended(plan.problem.network, plan.dispatch), shed_mw=shed_mw)
    scenario = apply_outlook(study, outlook)
    return assess_plan(scenario, with_actions(set_points, scenario.problem.network, actions))


def _switched_off(study: Study, now: Problem, elements: Sequence[str]) -> dict[Target, float]:
    network, running = study.network, {*now.network.branches.ids, *now.network.generators.ids}
    branches, units = network.branches, network.generators
    known = [
        *((id_, name, (id_,)) for table in (branches, units) for id_, name in zip(table.ids, table.names, strict=True)),
        *((link.id, link.name, link.converters) for link in network.links),
        *((group.id, group.name, group.members) for group in network.groups),
    ]
    converters = {end: link.converters for link in network.links for end in link.converters}
    values = {}
    for word in elements:
        found = [one for one in known if one[0] == word] or [
            one for one in known if one[1].casefold() == word.casefold()
        ]
        if not found:
            hint = did_you_mean(word[:80], [label for one in known for label in one[:2]])
            raise InputError(f"out: {word[:80]!r} is not a branch, a unit or a link{hint}")
        if len(found) > 1:
            raise InputError(f"out: {word!r} may be any of {', '.join(one[0] for one in found[:10])}; use the id")
        id_, name, members = found[0]
        if running.isdisjoint(members):
            raise InputError(f"out: {name} ({id_}) is out of service already")
        for member in converters.get(id_, members):
            values[Target("branch_status" if member in branches.ids else "status", member)] = 0.0
    return values


def _with_forecast(study: Study, outlook: Outlook, series: str, mw: float) -> Outlook:
    try:
        target = study.catalog.find_uncertain(series)
    except InputError as error:
        raise InputError(f"forecasts: {error}") from None
    if mw < 0 and target.kind in ("availability", "load", "area_load"):
        raise InputError(f"forecasts: {series} cannot be negative")
    if target.kind not in LOADS:
        return replace(outlook, values=outlook.values | {target: mw})
    # Other series of load overlap this one, and would take the change back if they kept their totals.
    buses = forecast_loads(study, outlook)[0]
    load, members = buses.load.real * study.network.base_mva, load_members(buses, target)
    total = load[members].sum()
    load[members] = load[members] * (mw / total) if total else mw / members.sum()
    series_of_load = (target, *(one for one in outlook.values if one.kind in LOADS))
    totals = {one: float(load[load_members(buses, one)].sum()) for one in series_of_load}
    return replace(outlook, values=outlook.values | totals)
