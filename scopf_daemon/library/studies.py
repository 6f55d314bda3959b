"""Load a study, put questions to it, and write the answer back. Solvers and pandapower load when they are needed."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scopf_daemon.formats.files import Shelf
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.study import Study, build_study, read_document
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Result, Validation

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from scopf_daemon.grid.dispatch import Dispatch
    from scopf_daemon.optimize.attempts import Solution
    from scopf_daemon.optimize.warm_start import WarmStart

_LIVE_NET = Path("<net>")  # stands for the study file in messages


def load(source: str | PathLike[str] | pandapowerNet, /, **sections: Mapping[str, Any]) -> Study:
    """A study file, a network file or a pandapower net. Each keyword is a section of a study, whose keys win."""
    if isinstance(source, str | PathLike):
        path = Path(source)
        return build_study(path, _merged(read_document(path), sections), Shelf(path.parent))
    _check_net(source, "load")
    from scopf_daemon.formats.networks.pandapower import from_net

    document = _merged({"network": {"case": _LIVE_NET.name}}, sections)
    return build_study(_LIVE_NET, document, Shelf(_LIVE_NET.parent), from_net(source))


def assess(problem: Study | Problem, dispatch: Dispatch | None = None, monitor: Monitor = SILENT) -> Result:
    """The N-1 risk of the dispatch, or else of the network's own set points."""
    from scopf_daemon.security.assess import assess

    return assess(_problem(problem), dispatch, monitor)


def solve(
    problem: Study | Problem, warm_start: WarmStart | None = None, monitor: Monitor = SILENT, *, bound: bool = False
) -> Solution:
    """The cheapest set points within the risk budgets or, where there are none, the least bad."""
    from scopf_daemon.methods.bound import check_can_bound, with_bounds
    from scopf_daemon.methods.solve import solve

    problem = _problem(problem)
    if bound:
        check_can_bound(problem)
    solution = solve(problem, warm_start, monitor)
    return replace(solution, result=with_bounds(problem, solution, monitor)) if bound else solution


def remedy(
    problem: Study | Problem,
    dispatch: Dispatch | None = None,
    monitor: Monitor = SILENT,
    *,
    max_actions: int | None = None,
) -> Result:
    """The result of the dispatch, or else of the network's own set points, after the fewest actions that cure it."""
    from scopf_daemon.optimize.remedy.find import find_remedy

    problem = _problem(problem)
    if max_actions is not None:
        if isinstance(max_actions, bool) or not isinstance(max_actions, Integral) or max_actions < 0:
            raise InputError(f"max_actions: expected a whole number from 0 up, not {max_actions!r}")
        problem = replace(problem, remedy=replace(problem.remedy, most_actions=int(max_actions)))
    return find_remedy(problem, dispatch, monitor)


def validate(
    problem: Study | Problem,
    dispatch: Dispatch,
    contingencies: Sequence[str] | None,
    draws: int,
    seed: int = 0,
    monitor: Monitor = SILENT,
) -> Validation:
    """Sample the intact grid and these contingencies or, given None, those that use most of a budget."""
    from scopf_daemon.security.validate import validate

    return validate(_problem(problem), dispatch, contingencies, draws, seed, monitor)


def write_set_points(study: Study, outcome: Result | Solution, target: str | PathLike[str] | pandapowerNet) -> None:
    """Into a .csv, .m or .json file, or into the pandapower net that the study was loaded from."""
    from scopf_daemon.formats.set_point_files import check_set_points, write_set_point_file

    result = result_of(outcome)
    if isinstance(target, str | PathLike):
        remarks = write_set_point_file(study, result, Path(target))
    else:
        _check_net(target, "write_set_points")
        check_set_points(study, result)
        from scopf_daemon.formats.networks.pandapower import write_set_points

        write_set_points(result, target)
        # To add them would count them twice when the net is loaded again with the same settings.
        sources = some_of([source.name for source in study.settings.uncertainty.source])
        remarks = [f"the set points count on sources that are not in the net: {sources}"] * bool(sources)
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)


def result_of(outcome: Result | Solution) -> Result:
    return outcome if isinstance(outcome, Result) else outcome.result


def _problem(given: Study | Problem) -> Problem:
    if not isinstance(given, Study | Problem):
        raise InputError(f"expected what load() gives, or a problem, not a {type(given).__name__}")
    return given.problem() if isinstance(given, Study) else given


def _check_net(given: object, function: str) -> None:
    if not isinstance(given, Mapping) or not hasattr(given, "bus"):
        raise InputError(f"{function}: expected a path or a pandapower net, not a {type(given).__name__}")


def _merged(document: Mapping[str, Any], sections: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(document)
    for name, given in sections.items():
        own = document.get(name, {})
        merged[name] = {**own, **given} if isinstance(own, Mapping) and isinstance(given, Mapping) else given
    return merged
