"""Whether the DC model pays as the daemon's last resort."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.support.report import Report, progress
from scopf_daemon.demo.feed import issue, series_around, write_study
from scopf_daemon.methods.dc import solve_dc
from scopf_daemon.methods.error_sets import Gaussian
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.security.assess import assess
from scopf_daemon.security.monitor import SILENT
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.result import Result
from scopf_daemon.service.cycle import Planner
from scopf_daemon.service.knowledge import Knowledge
from scopf_daemon.service.scenario import apply_outlook

_DAYS = (
    datetime(2020, 9, 11, 17, tzinfo=UTC),
    datetime(2020, 4, 24, 8, tzinfo=UTC),
    datetime(2020, 7, 6, 4, tzinfo=UTC),
)
_QUARTER = timedelta(minutes=15)


def run(quick: bool) -> Report:
    columns = ("Since the last good cycle", "Cases", "DC is less over its budgets", "DC is secure")
    report = Report("The DC model as a last resort", (*columns, "Worst budget use, DC", "Standing plan"))
    for age, pairs in _last_resorts(quick).items():
        old, new = (list(map(_overrun, results)) for results in zip(*pairs, strict=True))
        better = sum(b < a for a, b in zip(old, new, strict=True))
        secure = sum(one.status == "secure" for _, one in pairs)
        report.add(age, len(pairs), better, secure, f"{median(new):,.0f}", f"{median(old):,.0f}")
    report.notes.append("The DC dispatch against the standing plan, both assessed in AC. Budget uses are medians.")
    return report


def _overrun(result: Result) -> float:
    if result.status == "failed" or any(one.outcome == "diverged" for one in result.contingencies):
        return np.inf
    return max(use for by_kind in result.budget_use.values() for use in by_kind.values())


def _last_resorts(quick: bool) -> dict[str, list[tuple[Result, Result]]]:
    found: dict[str, list[tuple[Result, Result]]] = {"15 minutes": [], "two hours": []}
    for day in _DAYS[:1] if quick else _DAYS:
        for cycles, pair in _standing_and_dc(day, 10 if quick else 20):
            found["15 minutes" if cycles == 1 else "two hours"].append(pair)
    return found


def _standing_and_dc(start: datetime, cycles: int) -> Iterator[tuple[int, tuple[Result, Result]]]:
    """The DC dispatch keeps the standing plan's voltage set points, and is spared the ramp limits."""
    series, planner, plans = series_around(start), Planner(), []
    with TemporaryDirectory() as folder:
        study = write_study(Path(folder), series, start)
    knowledge = Knowledge(study, ErrorStatistics())
    for now in (start + cycle * _QUARTER for cycle in range(cycles)):
        progress(f"  {now:%d %B, %H:%M}")
        knowledge.enter(issue(series, now, [now + step * _QUARTER for step in range(4)]), now)
        inputs = knowledge.inputs(now)
        scenario = apply_outlook(study, inputs.outlooks[0])
        prepared = Prepared(scenario.problem)
        dc = solve_dc(prepared, Gaussian(scenario.problem.errors, prepared.limits), SILENT)
        for age in (age for age in (1, 8) if age <= len(plans) and dc):
            earlier = Planner()
            earlier.plan = plans[-age]
            standing = earlier.in_force(study, now).carried_to(scenario)
            yield age, (assess(scenario.problem, standing), assess(scenario.problem, replace(standing, p=dc.p)))
        planner.cycle(inputs)
        plans.append(planner.plan)
