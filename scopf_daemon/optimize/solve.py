"""The optimiser's two ways in. They solve each synchronous area by itself; only the largest starts warm."""

from collections.abc import Callable, Mapping, Sequence

from scopf_daemon.optimize.attempts import Solution, solve_area
from scopf_daemon.optimize.horizon import Draft, solve_steps
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.security.areas import Area, joined_dispatch, joined_result, split
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.problem import Problem


def solve(problem: Problem, warm_start: WarmStart | None = None, monitor: Monitor = SILENT) -> Solution:
    areas = split(problem)
    parts = [solve_area(area.problem, None if at else warm_start, monitor) for at, area in enumerate(areas)]
    return joined(problem, areas, parts)


def solve_horizon(
    problems: Sequence[Problem],
    minutes: Sequence[float],
    in_force: Mapping[str, float] | None,
    warm_starts: Sequence[WarmStart | None],
    monitor: Monitor = SILENT,
    on_draft: Callable[[Draft], None] = lambda draft: None,
) -> list[Solution]:
    """`minutes` and `in_force` are as in `Ramps`. A step with no warm start takes that of the step before."""
    areas, solved = list(map(split, problems)), dict[Area, Solution]()
    for chain in _chains(areas):
        first, own = min(chain), [area.problem for area in chain.values()]
        found = solve_steps(own, [minutes[at] for at in chain], None if first else in_force, [None] * len(own), monitor)
        solved.update(zip(chain.values(), found, strict=True))

    def whole(at: int, largest: Solution) -> Solution:
        return joined(problems[at], areas[at], [largest, *(solved[area] for area in areas[at][1:])])

    def with_the_others(draft: Draft) -> None:
        on_draft(lambda: [one and whole(at, one) for at, one in enumerate(draft())])

    found = solve_steps([step[0].problem for step in areas], minutes, in_force, warm_starts, monitor, with_the_others)
    return [whole(at, one) for at, one in enumerate(found)]


def _chains(areas: Sequence[Sequence[Area]]) -> list[dict[int, Area]]:
    """The lesser areas by step, each followed through the steps by its buses."""
    chains: list[dict[int, Area]] = []
    for at, step in enumerate(areas):
        for area in step[1:]:
            buses, open_ = set(area.problem.network.buses.ids), (one for one in chains if max(one) == at - 1)
            chain = next((one for one in open_ if buses.intersection(one[at - 1].problem.network.buses.ids)), None)
            if chain is None:
                chains.append({at: area})
            else:
                chain[at] = area
    return chains


def joined(problem: Problem, areas: Sequence[Area], parts: Sequence[Solution]) -> Solution:
    if len(parts) == 1:
        return parts[0]
    result = joined_result(problem, areas, [part.result for part in parts])
    dispatch = joined_dispatch(areas, [part.dispatch for part in parts])
    return Solution(result, dispatch, None if result.status == "failed" else parts[0].warm_start)
