"""The N-1 risk of given set points."""

from dataclasses import replace

from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.errors import some_of
from scopf_daemon.security.areas import joined_result, split
from scopf_daemon.security.corrective import sweep_both_stages
from scopf_daemon.security.given import given_point, stopped_at_limits
from scopf_daemon.security.levels import reaches
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.report import build_result, failed_result
from scopf_daemon.security.result import INTACT, Result, Shed, Statistics
from scopf_daemon.security.stopwatch import Stopwatch

_NO_SOLUTION = "the intact grid has no power flow solution at these set points"
_STOPPED = "the figures are those once units have stopped at the limits that their set points would pass: "


def assess(problem: Problem, dispatch: Dispatch | None = None, monitor: Monitor = SILENT) -> Result:
    """Of the dispatch, or else of the case's own set points, once balanced by participation."""
    dispatch = dispatch or Dispatch.of_case(problem.network)
    areas = split(problem)
    return joined_result(problem, areas, [_assess(area.problem, area.part_of(dispatch), monitor) for area in areas])


def assess_point(point: OperatingPoint, monitor: Monitor, shed: tuple[Shed, ...] = ()) -> Result:
    """A unit past its limit is advisory only if the network is no worse off once its controller has stopped it.

    Otherwise the result is that of the state in which it has stopped.
    """
    prepared, result = point.prepared, build_result(point, *sweep_both_stages(point, monitor), shed)
    kinds = ("active", "reactive") if prepared.problem.rules.reactive_limits == "switch" else ("active",)
    past = [one for one in result.breaches if one.contingency == INTACT and one.kind in kinds and one.excess > 0]
    if reaches(result.level, "critical") or not past:
        return result
    if (stopped := given_point(prepared, dispatch := stopped_at_limits(prepared, point.dispatch))) is None:
        other = failed_result(prepared, dispatch, f"{_NO_SOLUTION} once the units stop at their limits")
    else:
        other = build_result(stopped, *sweep_both_stages(stopped, monitor), shed)
    if reaches(result.level, other.level):
        return result
    places = some_of([f"{one.element} by {one.excess:,.2f} {one.unit}" for one in past])
    return replace(other, notes=(*other.notes, _STOPPED + places))


def has_units_stopped(result: Result) -> bool:
    """Return whether this is of the state in which units have stopped at their limits, not of the given set points."""
    return any(_STOPPED in note for note in result.notes)


def _assess(problem: Problem, dispatch: Dispatch, monitor: Monitor) -> Result:
    stopwatch = Stopwatch()
    with stopwatch.stage("assessment"):
        prepared = Prepared(problem)
        point = given_point(prepared, dispatch)
        result = assess_point(point, monitor) if point else failed_result(prepared, dispatch, _NO_SOLUTION)
    return replace(result, statistics=Statistics(full_sweeps=int(point is not None), seconds=stopwatch.read()))
