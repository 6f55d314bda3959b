"""Is "secure" true? Each secure result is sampled by AC power flows, in the intact grid and after every outage."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.support.inputs import pglib_case, problem_of, study_path
from benchmarks.support.report import Report, Skipped, progress
from benchmarks.support.timing import SEED
from scopf_daemon import load, solve, validate
from scopf_daemon.optimize.attempts import Solution
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import SampledPair

_STUDIES = (
    "kink-collapse",
    "kink-reactive-limit",
    "paper-rts24-loads",
    "paper-rts24-wind",
    "secure-rts24",
    "secure-rts24-constrain",
    "secure-rts73",
    "secure-rts73-deterministic",
    "secure-rts73-quadratic",
    "secure-ieee118",
    "secure-activ200",
)
# The deviation of each grid's loads. None of these grids is in a study above.
_GRIDS = {
    "case5_pjm": 0.05,
    "case14_ieee": 0.03,
    "case30_as": 0.05,
    "case30_ieee": 0.02,
    "case39_epri": 0.03,
    "case57_ieee": 0.02,
    "case60_c": 0.04,
    "case89_pegase": 0.02,
    "case162_ieee_dtc": 0.02,
    "case197_snem": 0.03,
}
_QUICK_STUDIES, _QUICK_GRIDS = 4, 7
_DRAWS, _QUICK_DRAWS = 20_000, 200
_CORRELATION, _RATING_FACTOR, _VOLTAGE_ALLOWANCE = 0.2, 1.3, 0.05
_MOST_EXCLUSIONS = 3  # Leaving outages out moves the dispatch, which can bring up others.


def run(quick: bool) -> Report:
    columns = ("Study", "Outages", "Left out", "Status", "Verdict", "Highest risk over budget", "Its 95% interval")
    report = Report("The true risk of secure results", (*columns, "Its pair"))
    draws, secure = _QUICK_DRAWS if quick else _DRAWS, 0
    for name, problem, solution, left_out in _solved(report, quick):
        status = solution.result.status
        report.require(status != "failed", f"{name}: the status is failed")
        secure += status == "secure"
        sampled = _sampled(report, name, problem, solution, draws) if status == "secure" else ("not sampled", *[""] * 3)
        report.add(name, len(problem.contingencies), left_out, status, *sampled)
    report.notes.append(
        f"{secure} of {len(report.rows)} results are secure, and each of those has {draws:,} draws in every state. The "
        "verdict is that of `validate`, which allows for the number of pairs; the highest of many sampled risks can be "
        f"over its budget by chance. The PGLib grids have a load correlation of {_CORRELATION}, a rating factor of "
        f"{_RATING_FACTOR} and a voltage allowance of {_VOLTAGE_ALLOWANCE}. Outages that diverge or leave a breach "
        f"there are left out and the grid is solved again, up to {_MOST_EXCLUSIONS} times."
    )
    return report


def _solved(report: Report, quick: bool) -> Iterator[tuple[str, Problem, Solution, int]]:
    """With the number of outages that were left out."""
    for name in _STUDIES[: _QUICK_STUDIES if quick else None]:
        progress(f"  {name}")
        try:
            problem = problem_of(study_path(name))
        except Skipped as reason:
            report.notes.append(f"{name} is skipped: {reason}.")
        else:
            yield name, problem, solve(problem), 0
    for case, load_std in list(_GRIDS.items())[: _QUICK_GRIDS if quick else None]:
        progress(f"  {case}")
        whole = load(
            pglib_case(case),
            uncertainty={"load_std": load_std, "load_correlation": _CORRELATION},
            contingencies={"rating_factor": _RATING_FACTOR, "voltage_allowance": _VOLTAGE_ALLOWANCE},
        ).problem()
        problem, solution = _without_incurable_outages(whole)
        yield f"{case}, {load_std:.0%}", problem, solution, len(whole.contingencies) - len(problem.contingencies)


def _without_incurable_outages(problem: Problem) -> tuple[Problem, Solution]:
    solution = solve(problem)
    for _ in range(_MOST_EXCLUSIONS):
        incurable = {breach.contingency for breach in solution.result.breaches}
        incurable |= {one.id for one in solution.result.contingencies if one.outcome == "diverged"}
        if incurable.isdisjoint(problem.contingencies):
            break
        problem = replace(problem, contingencies=tuple(id_ for id_ in problem.contingencies if id_ not in incurable))
        solution = solve(problem)
    return problem, solution


def _sampled(report: Report, name: str, problem: Problem, solution: Solution, draws: int) -> tuple[str, ...]:
    validation = validate(problem, solution.dispatch, problem.contingencies, draws, SEED)
    verdict, rejected = str(validation.verdict), [pair for pair in validation.pairs if pair.is_over_budget]
    named = "".join(f"; {_name(one)} at {one.empirical_risk.value / one.budget:.2f} budgets" for one in rejected[:3])
    report.require(verdict == "passed", f"{name}: it reads as secure, but the verdict is {verdict}{named}")
    if not validation.pairs:
        return verdict, "none worth naming", "", ""
    worst = max(validation.pairs, key=lambda pair: pair.empirical_risk.value / pair.budget)
    risk = worst.empirical_risk
    use, low, high = (value / worst.budget for value in (risk.value, risk.low, risk.high))
    return verdict, f"{use:.2f}", f"{low:.2f} to {high:.2f}", _name(worst)


def _name(pair: SampledPair) -> str:
    return f"`{pair.limit}` in `{pair.contingency}`"
