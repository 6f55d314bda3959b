"""The product's states at the forecast, solved as its contingency analysis solves them."""

import numpy as np

from benchmarks.readers.state import State
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.areas import split
from scopf_daemon.security.close_up import CloseUp
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import INTACT


def our_states(problem: Problem) -> dict[str, State | None]:
    """By contingency, and INTACT. None stands for no solution; without an intact one there is nothing else."""
    points, given = [], Dispatch.of_case(problem.network)
    for area in split(problem):
        prepared = Prepared(area.problem)
        if (balanced := prepared.balance(area.part_of(given))) is None:
            return {INTACT: None}
        points.append(OperatingPoint(prepared, balanced))
    return {contingency: _state(points, contingency) for contingency in (INTACT, *problem.contingencies)}


def _state(points: list[OperatingPoint], contingency: str) -> State | None:
    state = State()
    for point in points:
        network, limits, own = point.prepared.network, point.prepared.limits, point.prepared.problem.contingencies
        close_up = CloseUp(point, own.index(contingency) if contingency in own else INTACT_STATE)
        if not close_up.is_solved:
            return None
        buses, branches, (is_closed, is_live, _) = network.buses, network.branches, close_up.in_service
        for bus, magnitude, low, high in zip(
            buses.ids, close_up.voltage * is_live, buses.v_min, buses.v_max, strict=True
        ):
            state.add_bus(bus, magnitude, low, high)
        flows = limits.group["flow"]
        loading = (close_up.value[flows] / close_up.terms.bound[flows]).reshape(2, -1).max(axis=0)
        for row in np.flatnonzero(is_closed & is_live[branches.from_bus]):
            state.add_excess("flow", branches.ids[row], loading[row] - 1)
        if contingency == INTACT:
            ends = zip(branches.ids * 2, (buses.ids[bus] for bus in branches.near_bus), strict=True)
            state.flow |= zip(ends, (point.end_power * network.base_mva).tolist(), strict=True)
    return state
