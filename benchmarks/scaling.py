"""Time and peak memory of `assess` under uncertainty, by the size of the grid and the number of sources."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.support.inputs import linearised, matpower_case, problem_of, with_load_errors
from benchmarks.support.processes import in_fresh_process, peak_megabytes
from benchmarks.support.product import forget_grids, load_kernels
from benchmarks.support.report import Report, figure
from benchmarks.support.timing import Timing, timed
from scopf_daemon import assess
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.security.result import Result

# (case, the number of sources that each load is split into)
_RUNS = (("case1354pegase", 1), ("case2869pegase", 1), ("case2869pegase", 10), ("case9241pegase", 1))
_QUICK_RUNS = (("case118", 1), ("case118", 10))
_LOAD_STD = 0.02


@dataclass(frozen=True)
class Measurement:
    buses: int
    contingencies: int
    sources: int
    breaches: int
    total_risk: float
    is_complete: bool
    timing: Timing
    idle_mb: float
    peak_mb: float


def run(quick: bool) -> Report:
    columns = ("Case", "Buses", "Contingencies", "Sources", "Breaches", "Time", "Per bus and contingency")
    report = Report("Scaling of `assess`", (*columns, "Peak memory", "Above idle", "Above idle, per bus"))
    first_of: dict[str, Measurement] = {}
    for case, parts in _QUICK_RUNS if quick else _RUNS:
        one = in_fresh_process(_measure, case, parts, quick)
        first, used = first_of.setdefault(case, one), one.peak_mb - one.idle_mb
        report.require(one.is_complete, f"{case}: the assessment failed, or left contingencies out")
        report.require(
            one.breaches == first.breaches and bool(np.isclose(one.total_risk, first.total_risk, rtol=1e-6)),
            f"{case}: splitting the sources changes the risks",
        )
        report.add(
            *(case, one.buses, one.contingencies, one.sources, one.breaches, one.timing),
            figure(1e9 * one.timing.seconds / (one.buses * one.contingencies), " ns"),
            *(figure(one.peak_mb, " MB"), figure(used, " MB"), figure(1e3 * used / one.buses, " kB")),
        )
    report.notes.append(
        f"Every branch and generator outage, with errors of {_LOAD_STD:.0%} in every load; each row in a process of "
        "its own. Idle is Python with the kernels loaded. For ten times the sources, each is split into ten "
        "independent ones of the same total variance, so the risks must not change."
    )
    return report


def _measure(case: str, parts: int, quick: bool) -> Measurement:
    load_kernels()
    idle = peak_megabytes()
    problem = linearised(with_load_errors(problem_of(matpower_case(case)), _LOAD_STD))
    errors = problem.errors
    split = (np.repeat(column, parts) for column in (errors.bus, errors.direction, errors.own_std / np.sqrt(parts)))
    problem, peaks = replace(problem, errors=ErrorModel.equicorrelated(*split, 0.0)), []

    def work() -> Result:
        forget_grids()
        result = assess(problem)
        peaks.append(peak_megabytes())  # only the first counts: later runs find an earlier result still in memory
        return result

    timing, result = timed(f"{case}, {len(problem.errors)} sources", work, quick)
    return Measurement(
        buses=len(problem.network.buses),
        contingencies=len(problem.contingencies),
        sources=len(problem.errors),
        breaches=len(result.breaches),
        total_risk=sum(breach.risk for breach in result.breaches),
        is_complete=result.status != "failed" and all(one.outcome != "not_evaluated" for one in result.contingencies),
        timing=timing,
        idle_mb=idle,
        peak_mb=peaks[0],
    )
