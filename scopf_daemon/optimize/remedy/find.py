"""The remedy of a whole grid: each synchronous area in turn, then the full assessment that confirms it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.optimize.remedy.candidate import assess_move
from scopf_daemon.optimize.remedy.controls import Controls
from scopf_daemon.optimize.remedy.order import in_order
from scopf_daemon.optimize.remedy.search import Search
from scopf_daemon.security.areas import joined_dispatch, split
from scopf_daemon.security.assess import assess, has_units_stopped
from scopf_daemon.security.given import given_point, stopped_at_limits
from scopf_daemon.security.levels import is_assumed_possible, reaches
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Headroom, Problem
from scopf_daemon.security.result import RemedyAction, RemedyOutcome, Result

_MANY_ACTIONS = 20  # What takes more than these is a new plan, not a remedy.


@dataclass(frozen=True, eq=False)
class _OfArea:
    dispatch: Dispatch
    actions: tuple[RemedyAction, ...] = ()
    loading_before: float | None = None
    uncured: Search | None = None
    is_unfinished: bool = False


def find_remedy(
    problem: Problem, dispatch: Dispatch | None = None, monitor: Monitor = SILENT, before: Result | None = None
) -> Result:
    """Return the result of the remedied set points, with the actions.

    `dispatch` is the case's where it is not given, and `before` is its assessment, if that is at hand.
    """
    dispatch = dispatch or Dispatch.of_case(problem.network)
    before = before or assess(problem, dispatch, monitor)
    if before.status == "failed":
        return before
    if not reaches(before.level, "warning"):
        return replace(
            before, remedy=(), remedy_outcome=RemedyOutcome(before.level, before.level, still_needed=_assumed(before))
        )
    # A cure may rest on output that a unit cannot give. Then it is sought again, from where the units stop.
    for from_limits in (True,) if has_units_stopped(before) else (False, True):
        areas, parts = split(problem), list[_OfArea]()
        for area in areas:
            left = problem.remedy.most_actions - sum(len(part.actions) for part in parts)
            parts.append(_of_area(area.problem, area.part_of(dispatch), from_limits, left, monitor))
        actions, remedied = _with_loadings_of_all(parts), joined_dispatch(areas, [part.dispatch for part in parts])
        after = assess(problem, remedied, monitor) if actions else before
        if not has_units_stopped(after):
            break
    if after.status == "failed" or any(part.is_unfinished for part in parts):
        return replace(before, notes=(*before.notes, "time ran out before a remedy was confirmed"))
    outcome = RemedyOutcome(
        before.level,
        after.level,
        cost_per_hour=sum(action.cost_per_hour for action in actions),
        worst_loading_before_percent=_highest([part.loading_before for part in parts]),
        still_needed=_what_more(problem, after, parts, monitor) if reaches(after.level, "warning") else _assumed(after),
    )
    return replace(after, remedy=tuple(actions), remedy_outcome=outcome)


def _of_area(problem: Problem, dispatch: Dispatch, from_limits: bool, most_actions: int, monitor: Monitor) -> _OfArea:
    prepared = Prepared(replace(problem, table_loading=None, headroom=Headroom()))
    point = given_point(prepared, dispatch)
    if point and from_limits:
        point = given_point(prepared, stopped_at_limits(prepared, point.dispatch))
    if point is None:
        return _OfArea(dispatch)
    controls = Controls(point, problem.remedy.minutes)
    if (given := assess_move(np.zeros(len(controls)), point, None, monitor)) is None:
        return _OfArea(dispatch, is_unfinished=True)
    # Under a deadline, what has been found must still be put in order and confirmed.
    search = Search(given, controls, monitor.within(monitor.seconds_left() / 2))
    best = given if given.is_cured else search.shortest(most_actions)
    actions, loading = in_order(search, best.move, monitor)
    return _OfArea(
        controls.dispatch(best.move), tuple(actions), loading, None if best.is_cured else search, monitor.should_stop()
    )


def _with_loadings_of_all(parts: list[_OfArea]) -> list[RemedyAction]:
    """Return the actions of all areas, each with the worst loading in any of them."""
    loadings, actions = [part.loading_before for part in parts], []
    for at, part in enumerate(parts):
        for action in part.actions:
            loadings[at] = action.worst_loading_percent
            actions.append(replace(action, worst_loading_percent=_highest(loadings)))
    return actions


def _highest(loadings: list[float | None]) -> float | None:
    return max((one for one in loadings if one is not None), default=None)


def _assumed(result: Result) -> str | None:
    if (pair := next(filter(is_assumed_possible, result.breaches), None)) is None:
        return None
    return f"that takes {pair.excess:,.1f} {pair.unit} beyond the {pair.limit_name}, which this study allows"


def _what_more(problem: Problem, after: Result, parts: list[_OfArea], monitor: Monitor) -> str:
    needs = [f"{sum(one.mw for one in after.shed):,.1f} MW of load has no supply: restore it"] * bool(after.shed)
    shortage, searches = _reserve_needed(after), [part.uncured for part in parts if part.uncured]
    is_short = any(one.kind == "active" and one.level == "critical" for one in after.breaches)
    cures = [_longer_cure(search, monitor) for search in searches if not is_short]
    if cures and None not in cures:
        count = sum(len(part.actions) for part in parts if not part.uncured) + sum(one[0] for one in cures if one)
        if any(one and one[1] for one in cures):
            slow = f"the units cannot ramp far enough in {round(problem.remedy.minutes, 2):g} minutes"
            needs.append(f"{slow}; given time, {count} actions cure it")
        else:
            needs.append(
                f"a cure takes {count} action{'s' * (count != 1)}, and the cap is {problem.remedy.most_actions}"
            )
    elif shortage:
        needs.append(shortage)
    elif searches or not needs:
        among = "among the moves of running units, voltage set points, links and phase shifters"
        how = "time ran out before a cure was found" if monitor.should_stop() else f"no cure was found {among}"
        needs.append(
            f"{how}; the full optimisation may find one, or else it takes switching, another unit or less load"
        )
    return "; ".join(needs)


def _longer_cure(search: Search, monitor: Monitor) -> tuple[int, bool] | None:
    """Return the number of actions of a cure beyond the cap, and whether it is beyond the ramp rates too."""
    search.monitor, given = monitor, search.given
    if (cure := search.within(_MANY_ACTIONS, cure_only=True, any_cure=True)).is_cured:
        return cure.count, False
    unhurried = Controls(given.point, math.inf)
    if len(unhurried) == len(search.controls) and (unhurried.range == search.controls.range).all():
        return None
    search = Search(replace(given, move=np.zeros(len(unhurried))), unhurried, monitor)
    cure = search.within(_MANY_ACTIONS, cure_only=True, any_cure=True)
    return (cure.count, True) if cure.is_cured else None


def _reserve_needed(result: Result) -> str | None:
    """Return None unless the running units together are short, which no move among them mends."""
    short = [one for one in result.breaches if one.kind == "active" and one.level != "advisory"]
    if not short:
        return None
    worst, is_upward = short[0], short[0].limit.startswith(("reserve:up", "pmax"))
    same = [one for one in short if (one.contingency, one.limit[:4]) == (worst.contingency, worst.limit[:4])]
    mw = sum(one.excess for one in same)
    amount = f"at least {math.ceil(round(mw, 2)):,} MW more" if mw > 0 else "more"
    cure = "upward reserve: start a unit, import more or shed load" if is_upward else "downward reserve: stop a unit"
    return f"it takes {amount} {cure}"
