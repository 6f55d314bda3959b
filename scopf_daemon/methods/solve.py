"""One time step by the method that the problem names."""

import time
from dataclasses import replace
from importlib import import_module

from scopf_daemon.methods.samples import sample_count
from scopf_daemon.methods.scope import SAMPLED, check_scope
from scopf_daemon.methods.verdict import judge, without_set_points
from scopf_daemon.optimize import solve as analytical
from scopf_daemon.optimize.attempts import Solution
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.security.areas import split
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.problem import Problem

# Loaded on use, since Pyomo and CVXPY are slow to load.
_MODULES = {
    **dict.fromkeys(SAMPLED, "sampled"),
    "one_shot": "one_shot",
    "dc": "dc",
    **dict.fromkeys(("sdp", "sdp_ptdf"), "relaxation.method"),
}


def _linearised(problem: Problem) -> Problem:
    """Each method has its own model of the risk, built on the linearised one. Its verdict is by the study's."""
    return replace(problem, risk=replace(problem.risk, model="linear"))


def solve(problem: Problem, warm_start: WarmStart | None = None, monitor: Monitor = SILENT) -> Solution:
    """Only the analytical method takes a warm start."""
    method = problem.method
    if method.name == "analytical":
        return analytical.solve(problem, warm_start, monitor)
    check_scope(problem)
    if method.name in SAMPLED:  # the count is that of all areas together
        problem = replace(problem, method=replace(method, samples=sample_count(problem)))
    propose = import_module(f"scopf_daemon.methods.{_MODULES[method.name]}").propose
    started, areas = time.perf_counter(), split(problem)
    parts = [judge(area.problem, propose(_linearised(area.problem), monitor), monitor) for area in areas]
    solution, reports = analytical.joined(problem, areas, parts), [part.result.method for part in parts]
    result, objectives = solution.result, [report.objective for report in reports if report and report.objective]
    seconds = result.statistics.seconds | {"total": time.perf_counter() - started}
    result = replace(
        result,
        method=reports[0] and replace(reports[0], objective=sum(objectives) if objectives else None),
        statistics=replace(result.statistics, seconds=seconds),
    )
    return replace(solution, result=without_set_points(result) if result.status == "failed" else result)
