"""The report of a result, or of a comparison's results."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from scopf_daemon.formats.restore import as_assessed
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.methods.compare import by_budget
from scopf_daemon.methods.comparison import Comparison
from scopf_daemon.report.content import Content, answers_for, table_answer
from scopf_daemon.security.assess import assess
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Result
from scopf_daemon.views.bands import bands
from scopf_daemon.views.digest import digest
from scopf_daemon.views.overview import Overview, PlanDigest
from scopf_daemon.views.picture import picture
from scopf_daemon.views.redispatch import redispatch, redispatch_csv
from scopf_daemon.views.remedy import remedy_view
from scopf_daemon.views.subject import Subject

_SAME_USE = 0.01
_SAME_PU = 1e-4


class _Plan(NamedTuple):
    key: str
    name: str
    result: Result
    problem: Problem | None


def of_result(path: Path, result: Result, study: Study | None, monitor: Monitor) -> Content:
    """Given the study, the case's own set points are the standing plan."""
    if study is None:
        return _with_remedy(_content(path, [_Plan("recommended", "Result", result, None)], None, monitor), result)
    problem = as_assessed(study.problem(), result)
    standing = _Plan("standing", "The case's set points", assess(problem, monitor=monitor), problem)
    moves = redispatch(standing.result, result)
    if moves and not moves.changes and not result.statistics.rounds:  # it is what `assess` wrote
        return _with_remedy(_content(path, [standing._replace(result=result)], study, monitor), result)
    name = "After the remedy" if result.remedy else "Recommended plan"
    content = _with_remedy(
        _content(path, [standing, _Plan("recommended", name, result, problem)], study, monitor), result
    )
    if moves and content.overview:
        content.overview = replace(content.overview, redispatch=moves)
        content.answers["redispatch.csv"] = redispatch_csv(moves, result.status)
    return content


def _with_remedy(content: Content, result: Result) -> Content:
    if content.overview and result.remedy_outcome:
        content.overview = replace(content.overview, remedy=remedy_view(result.remedy or (), result.remedy_outcome))
    return content


def of_comparison(path: Path, comparison: Comparison, study: Study | None, monitor: Monitor) -> Content:
    problem, plans = study.problem() if study else None, []
    for number, entry in enumerate(comparison.entries):
        factor, kinds = entry.budget_factor, list(comparison.budget)
        own = by_budget(problem, factor, kinds).problem if problem and factor else problem
        if result := entry.result:
            plans.append(_Plan(str(number), entry.label, result, as_assessed(own, result) if own else None))
    table = asdict(replace(comparison, entries=tuple(replace(entry, result=None) for entry in comparison.entries)))
    return replace(_content(path, plans, study, monitor), comparison=table)


def _content(path: Path, plans: Sequence[_Plan], study: Study | None, monitor: Monitor) -> Content:
    shown = [PlanDigest(plan.key, plan.name, [digest(plan.result)]) for plan in plans]
    content = Content(path.name, Overview(path.stem, shown) if plans else None)
    if study is None:
        tables = (plan for plan in plans if plan.result.n1_table)
        content.answers.update(table_answer(plan.key, plan.result, len(plans)) for plan in tables)
        return content
    for plan, (step,) in zip(plans, (one.steps for one in shown), strict=True):
        if plan.problem and plan.result.status != "failed":
            subject = Subject(plan.problem, plan.result, str(path))
            _check_unchanged(path, subject, monitor)
            content.answers.update(answers_for(plan.key, subject, step, len(plans), monitor))
    content.answers["network"] = picture(study.network)
    content.answers["forecasts\n0"] = bands(study, study.problem(), {}, ())
    return content


def _check_unchanged(path: Path, subject: Subject, monitor: Monitor) -> None:
    """Or the maps would be of one grid, and the verdicts beside them of another."""
    then, now = subject.result, assess(subject.problem, subject.dispatch, monitor)
    voltages = {bus.id: bus.vm_pu for bus in now.buses}
    is_same = math.isclose(then.cost, now.cost, rel_tol=1e-4, abs_tol=1e-3) and all(
        abs(bus.vm_pu - voltages.get(bus.id, 0.0)) < _SAME_PU for bus in then.buses
    )
    is_same &= {one.id for one in then.contingencies} == {one.id for one in now.contingencies} and all(
        math.isclose(use, now.budget_use.get(state, {}).get(kind, math.nan), rel_tol=_SAME_USE, abs_tol=_SAME_USE)
        for state, by_kind in then.budget_use.items()
        for kind, use in by_kind.items()
    )
    if not is_same:
        raise InputError(f"{path} does not fit the study: its set points give other costs or risks there")
