"""The N-1 risk of given set points."""

from dataclasses import replace

from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.areas import joined_result, split
from scopf_daemon.security.corrective import sweep_both_stages
from scopf_daemon.security.given import given_point
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.report import build_result, failed_result
from scopf_daemon.security.result import Result, Statistics
from scopf_daemon.security.stopwatch import Stopwatch


def assess(problem: Problem, dispatch: Dispatch | None = None, monitor: Monitor = SILENT) -> Result:
    """Of the dispatch, or else of the case's own set points, once balanced by participation."""
    dispatch = dispatch or Dispatch.of_case(problem.network)
    areas = split(problem)
    return joined_result(problem, areas, [_assess(area.problem, area.part_of(dispatch), monitor) for area in areas])


def _assess(problem: Problem, dispatch: Dispatch, monitor: Monitor) -> Result:
    stopwatch = Stopwatch()
    with stopwatch.stage("assessment"):
        prepared = Prepared(problem)
        if (point := given_point(prepared, dispatch)) is None:
            result = failed_result(prepared, dispatch, "the intact grid has no power flow solution at these set points")
        else:
            result = build_result(point, *sweep_both_stages(point, monitor))
    return replace(result, statistics=Statistics(full_sweeps=int(point is not None), seconds=stopwatch.read()))
