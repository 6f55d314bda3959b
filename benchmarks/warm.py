"""Quiet intervals: each solved warm from the one before, cold, and cold by the release."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.peers import release
from benchmarks.support.inputs import study_path
from benchmarks.support.report import Goal, Report, at_most, figure, progress
from benchmarks.support.timing import SEED, clocked
from scopf_daemon import read_study, solve
from scopf_daemon.security.result import Result

_STUDIES = ("secure-rts24", "secure-rts73", "secure-ieee118", "stressed-goc500")
_LEVELS = (1, 0, -1, -2, -1, 0)  # They stay near or under the study's load, so a secure dispatch still exists.
_STEP, _NOISE = 0.004, 0.002
_COLD_SWEEPS, _WARM_SWEEPS = 5, 2
_SAME_COST = 0.002


@dataclass(frozen=True)
class Solves:
    """One for each interval."""

    times: tuple[float, ...]
    results: tuple[Result, ...]

    @property
    def seconds(self) -> float:
        return median(self.times)

    @property
    def sweeps(self) -> float:
        return median(result.statistics.full_sweeps for result in self.results)

    @property
    def rounds(self) -> float:
        return median(result.statistics.rounds for result in self.results)


def run(quick: bool) -> Report:
    report = Report("Warm starts over quiet intervals", ("Study", "Measure", "Found", "Must", "Aim"))
    levels = _LEVELS[:3] if quick else _LEVELS
    factors = {path: _factors(path, levels) for path in map(study_path, _STUDIES[:1] if quick else _STUDIES)}
    progress(f"  the release, {release.COMMIT}")
    try:
        released = release.cold_seconds(factors)
    except release.Absent as reason:
        released = {}
        report.notes.append(f"The release is left out: {reason}.")
    for path, rows in factors.items():
        cold, warm = _cold_and_warm(path, rows)
        _add_effort(report, path.stem, cold, warm)
        if path in released:
            theirs = median(released[path])
            ratio = cold.seconds / theirs
            report.add("", "Time of the release, cold", figure(theirs, " s"), "", "")
            report.add("", "Cold over the release's cold", figure(ratio, "×"), at_most(ratio, 1), "")
        _add_agreement(report, path.stem, cold, warm)
    report.notes.append(
        f"Loads differ from the study's by {', '.join(f'{level * _STEP:+.1%}' for level in levels)}, with noise of "
        f"{_NOISE:.1%} at each bus. An untimed solve at the study's loads comes first, and gives the first warm start. "
        f"Sweeps, rounds and times are medians over the intervals. The release is commit {release.COMMIT}, with its "
        "linearised risk, on the same loads in a process of its own."
    )
    return report


def _factors(study: Path, levels: tuple[int, ...]) -> release.Factors:
    noise = np.random.default_rng(SEED).standard_normal((len(levels), len(read_study(study).network.buses)))
    return [((1 + _STEP * level) * (1 + _NOISE * row)).tolist() for level, row in zip(levels, noise, strict=True)]


def _cold_and_warm(study: Path, factors: release.Factors) -> tuple[Solves, Solves]:
    warm_start = solve(read_study(study)).warm_start
    cold: list[tuple[float, Result]] = []
    warm: list[tuple[float, Result]] = []
    for at, problem in enumerate(release.problems(study, factors), 1):
        progress(f"  {study.stem}, interval {at}")
        for found, start in ((cold, None), (warm, warm_start)):
            seconds, solution = clocked(partial(solve, problem, start))
            found.append((seconds, solution.result))
        warm_start = solution.warm_start
    return Solves(*zip(*cold, strict=True)), Solves(*zip(*warm, strict=True))


def _add_effort(report: Report, study: str, cold: Solves, warm: Solves) -> None:
    ratio = warm.seconds / cold.seconds
    report.add(study, "Full sweeps, cold", f"{cold.sweeps:g}", at_most(cold.sweeps, _COLD_SWEEPS, ""), "")
    report.add("", "Full sweeps, warm", f"{warm.sweeps:g}", at_most(warm.sweeps, _WARM_SWEEPS, ""), "")
    report.add("", "Rounds, cold / warm", f"{cold.rounds:g} / {warm.rounds:g}", "", "")
    report.add("", "Time, cold / warm", f"{figure(cold.seconds, ' s')} / {figure(warm.seconds, ' s')}", "", "")
    report.add("", "Warm over cold", figure(ratio, "×"), Goal("≤ 1/3", ratio <= 1 / 3), Goal("≤ 1/10", ratio <= 0.1))


def _add_agreement(report: Report, study: str, cold: Solves, warm: Solves) -> None:
    pairs = list(zip(cold.results, warm.results, strict=True))
    statuses = sorted({result.status for pair in pairs for result in pair})
    report.require("failed" not in statuses, f"{study}: a solve failed")
    agreeing = sum(one.status == other.status for one, other in pairs)
    gap = max(abs(other.cost / one.cost - 1) for one, other in pairs)
    # Where breaches stay, the cost is traded against them, so it alone does not compare.
    is_judged = study.startswith("secure-")
    same_status = Goal("all", agreeing == len(pairs)) if is_judged else ""
    same_cost = at_most(100 * gap, 100 * _SAME_COST, "%") if is_judged else ""
    report.add("", "Statuses that agree", f"{agreeing} of {len(pairs)} ({', '.join(statuses)})", same_status, "")
    report.add("", "Largest cost difference", f"{gap:.3%}", same_cost, "")
