"""Ipopt against POUNCE, behind the same interface."""

from functools import partial
from unittest.mock import patch

from benchmarks.peers import pounce_backend
from benchmarks.support.inputs import package_folder, pglib_case, plain, problem_of, study_path
from benchmarks.support.product import cold_solve, iterations
from benchmarks.support.report import Report, Skipped, figure
from benchmarks.support.timing import timed
from scopf_daemon.optimize import attempts
from scopf_daemon.optimize.backend import Backend

_PLAIN = ("case118_ieee", "case1354_pegase", "case2383wp_k")
_STUDIES = ("secure-rts73-deterministic", "secure-ieee118", "paper-polish")
_BACKENDS = {
    "Ipopt": Backend,
    "POUNCE, Ipopt's options": pounce_backend.SameOptions,
    "POUNCE, monotone barrier": pounce_backend.Monotone,
    "POUNCE, adaptive barrier": pounce_backend.Adaptive,
}
_SAME_COST = 5e-3  # another path may end in another local optimum
_PATIENCE_SECONDS = 2.0  # there are many rows


def run(quick: bool) -> Report:
    package_folder("pounce")
    columns = ("Problem", "Solver", "Status", "Cost", "Rounds", "Iterations", "Time", "Speed against Ipopt")
    report = Report("Ipopt against POUNCE", columns)
    problems = {f"{case}, plain": plain(problem_of(pglib_case(case))) for case in _PLAIN[: 1 if quick else None]}
    for study in ("secure-rts24-constrain",) if quick else _STUDIES:
        try:
            problems[study] = problem_of(study_path(study))
        except Skipped as reason:
            report.notes.append(f"{study} is skipped: {reason}.")
    for name, problem in problems.items():
        runs = {}
        for solver, backend in _BACKENDS.items():
            with patch.object(attempts, "Backend", backend):
                runs[solver] = timed(f"{name}: {solver}", partial(cold_solve, problem), quick, _PATIENCE_SECONDS)
        usual_timing, usual = runs["Ipopt"]
        for solver, (timing, result) in runs.items():
            report.require(
                result.status == usual.status != "failed" and abs(result.cost / usual.cost - 1) < _SAME_COST,
                f"{name}: {solver} gives {result.status} at {result.cost:,.1f}, "
                f"and Ipopt {usual.status} at {usual.cost:,.1f}",
            )
            report.add(
                *(name, solver, result.status, f"{result.cost:,.1f}", result.statistics.rounds, iterations(result)),
                *(timing, figure(usual_timing.seconds / timing.seconds, "×")),
            )
    report.notes.append(
        f"The whole of a cold `solve`, to the same tolerances. Statuses must agree, and costs within {_SAME_COST:.1%}."
    )
    return report
