"""The large studies: cold, then the next interval warm, each study in a process of its own."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from benchmarks.support import referee
from benchmarks.support.inputs import problem_of, study_path, write_with_loads_scaled
from benchmarks.support.processes import in_fresh_process, peak_megabytes
from benchmarks.support.product import forget_grids, load_kernels
from benchmarks.support.report import Report, at_most, figure, progress
from benchmarks.support.timing import clocked
from scopf_daemon import solve, write_result
from scopf_daemon.optimize.attempts import Solution
from scopf_daemon.optimize.backend import Backend, Nlp, PrimalDual
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.result import INTACT, Statistics

_STUDIES = ("large-pegase1354", "large-goc2000", "large-polish2383", "large-pegase2869")
_LARGEST = "large-pegase9241"
QUICK_STUDY = "stressed-ieee57"
_NEXT_LOADS = 1.01
_REFEREE_SAMPLE = 10


@dataclass(frozen=True)
class Run:
    status: str
    cost: float
    shed_mw: float
    intact_breaches: int
    outage_breaches: int
    diverged: int
    statistics: Statistics
    rows: int
    seconds: float
    peak_mb: float
    result_mb: float
    ruling: referee.Ruling

    def check(self, report: Report, subject: str) -> str:
        report.require(self.status != "failed", f"{subject}: the status is failed")
        return self.ruling.enter(report, subject)


@cache
def cold_and_warm(study: str) -> tuple[Run, Run]:
    return in_fresh_process(_both_intervals, study_path(study))


def run(quick: bool, studies: tuple[str, ...] = _STUDIES) -> Report:
    answers = ("Status", "Cost", "Shed MW", "Breaches, intact", "After an outage", "Diverged", "Referee")
    effort = ("Rounds", "Rows in last programme", "Critical pairs", "Time", "Peak memory", "Result")
    goals = ("Must", "Aim") * (_LARGEST in studies)
    report = Report("Large studies", ("Study", "Start", *answers, *effort, *goals))
    for study in (QUICK_STUDY,) if quick else studies:
        cold, warm = cold_and_warm(study)
        for start, one in (("cold", cold), ("warm", warm)):
            verdicts = (at_most(cold.seconds / 60, 30, " min"), "")
            if one is warm:
                verdicts = (at_most(warm.peak_mb / 1e3, 6, " GB"), at_most(warm.seconds / 60, 5, " min"))
            report.add(
                *(study, start, one.status, f"{one.cost:,.1f}", f"{one.shed_mw:.1f}"),
                *(one.intact_breaches, one.outage_breaches, one.diverged, one.check(report, f"{study}, {start}")),
                f"{one.statistics.rounds}{'' if one.statistics.converged else ', cut short'}",
                *(one.rows, one.statistics.critical_pairs, figure(one.seconds, " s")),
                *(figure(one.peak_mb, " MB"), figure(one.result_mb, " MB"), *verdicts[: len(goals)]),
            )
            stages = ", ".join(f"{stage} {figure(time, ' s')}" for stage, time in one.statistics.seconds.items())
            report.notes.append(f"- {study}, {start}: {stages}")
    report.notes.append(
        f"One run each of `solve`, with every contingency. Warm is the next interval, with all loads times "
        f"{_NEXT_LOADS}; its peak memory covers both solves. The referee runs with `--sample {_REFEREE_SAMPLE}`."
    )
    return report


def _both_intervals(study: Path) -> tuple[Run, Run]:
    load_kernels()
    forget_grids()
    with TemporaryDirectory() as name:
        folder = Path(name)
        progress(f"  {study.stem}, cold")
        cold, solution = _interval(study, None, folder)
        progress(f"  {study.stem}, warm")
        return cold, _interval(write_with_loads_scaled(study, _NEXT_LOADS, folder), solution.warm_start, folder)[0]


def _interval(study: Path, warm_start: WarmStart | None, folder: Path) -> tuple[Run, Solution]:
    problem, monitor = problem_of(study), Monitor(on_message=lambda message: progress(f"    {message}"))
    minimize, rows = Backend.minimize, [0]

    def counting_rows(backend: Backend, nlp: Nlp, *arguments: Any, **keywords: Any) -> PrimalDual | None:
        rows.append(len(nlp.rows.lower))
        return minimize(backend, nlp, *arguments, **keywords)

    with patch.object(Backend, "minimize", counting_rows):
        seconds, solution = clocked(lambda: solve(problem, warm_start, monitor=monitor))
    result, out = solution.result, folder / "result.json"
    write_result(result, out)
    intact = sum(breach.contingency == INTACT for breach in result.breaches)
    return Run(
        status=result.status,
        cost=result.cost,
        shed_mw=sum(shed.mw for shed in result.shed),
        intact_breaches=intact,
        outage_breaches=len(result.breaches) - intact,
        diverged=sum(contingency.outcome == "diverged" for contingency in result.contingencies),
        statistics=result.statistics,
        rows=rows[-1],
        seconds=seconds,
        peak_mb=peak_megabytes(),
        result_mb=out.stat().st_size / 1e6,
        ruling=referee.consult(study, out, _REFEREE_SAMPLE),
    ), solution
