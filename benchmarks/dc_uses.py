"""Whether the DC model pays as the cold start's first guess, and as the daemon's last resort."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from scipy.sparse import csr_array

from benchmarks.support.inputs import problem_of, study_path
from benchmarks.support.product import iterations
from benchmarks.support.report import Report, progress
from benchmarks.support.timing import clocked
from scopf_daemon.demo.feed import issue, series_around, write_study
from scopf_daemon.methods.dc import solve_dc
from scopf_daemon.methods.error_sets import Gaussian
from scopf_daemon.optimize.attempts import Attempts
from scopf_daemon.optimize.search.cuts import Cuts, CutTable
from scopf_daemon.optimize.first_guess import guess_voltages
from scopf_daemon.optimize.request import Request
from scopf_daemon.optimize.search.iteration import Search
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.security.assess import assess
from scopf_daemon.security.limits import violation_weights
from scopf_daemon.security.monitor import SILENT
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.result import Result
from scopf_daemon.service.cycle import Planner
from scopf_daemon.service.knowledge import Knowledge
from scopf_daemon.service.scenario import apply_outlook

_STUDIES = (
    "secure-rts24",
    "secure-rts73",
    "secure-rts73-deterministic",
    "secure-ieee118",
    "large-pegase1354",
    "large-polish2383",
)
_DAYS = (
    datetime(2020, 9, 11, 17, tzinfo=UTC),
    datetime(2020, 4, 24, 8, tzinfo=UTC),
    datetime(2020, 7, 6, 4, tzinfo=UTC),
)
_QUARTER = timedelta(minutes=15)


class _FromDc(Attempts):
    """A cold start from the DC model's set points, with its binding pairs as the first rows."""

    def _from_flat_start(self, search: Search) -> None:
        prepared, start = search.prepared, search.programme.flat_start()
        layout, limits = prepared.layout, prepared.limits
        dc = solve_dc(prepared, Gaussian(prepared.problem.errors, limits), SILENT)
        start.variables[layout.p], start.variables[layout.angle] = dc.p, guess_voltages(prepared.network, dc.p)[0]
        rows = dc.rows.take((dc.rows.contingency >= 0) & (dc.rows.violation(dc.p) > -1e-6))
        weight, matrix = violation_weights(limits, limits.outage)[rows.limit], np.zeros((len(rows), layout.size))
        matrix[:, layout.p] = weight[:, None] * rows.slope
        upper = -weight * (rows.constant + rows.margin)
        search.cuts = Cuts(CutTable(rows.contingency, rows.limit, upper, 0 * upper, 0 * upper), csr_array(matrix))
        rough = search.programme.solve(Request(np.zeros(len(limits)), rough=True), start, "cold")
        if answer := rough and search.with_margins(rough):
            search.descend(answer)
            search.buy_dear_cures()
            search.escape(across_plateaus=True)


def run(quick: bool) -> Report:
    report = Report("The DC model as a first guess", ("Study", "Rounds", "Iterations", "Seconds", "Breaches", "Cost"))
    for name in _STUDIES[:1] if quick else _STUDIES:
        progress(f"  {name}")
        prepared = Prepared(problem_of(study_path(name)))
        runs = [clocked(lambda: _solve(kind(prepared, SILENT))) for kind in (_FromDc, Attempts)]  # noqa: B023
        figures = [
            (one.statistics.rounds, iterations(one), f"{seconds:.1f}", len(one.breaches), f"{one.cost:,.0f}")
            for seconds, one in runs
        ]
        report.add(name, *(f"{first} / {second}" for first, second in zip(*figures, strict=True)))
    report.notes.append("Each cell is with / without.")
    for age, pairs in _last_resorts(quick).items():
        old, new = (list(map(_overrun, results)) for results in zip(*pairs, strict=True))
        report.notes.append(
            f"As a last resort, {age} after the last good cycle: the DC dispatch is less over its budgets than the "
            f"standing plan in {sum(b < a for a, b in zip(old, new, strict=True))} of {len(pairs)} cases, and secure "
            f"in {sum(one.status == 'secure' for _, one in pairs)}. The median of the worst budget use is "
            f"{median(new):,.0f} against {median(old):,.0f}."
        )
    return report


def _solve(attempts: Attempts) -> Result:
    attempts.run(None)
    return attempts.solution().result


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
