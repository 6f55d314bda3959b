"""A result set back on its grid, so that it can be asked what it does not list."""

from functools import cached_property

import numpy as np

from scopf_daemon.formats.restore import restore
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.areas import split
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import INTACT, Result


class Subject:
    def __init__(self, problem: Problem, result: Result, file: str = "the result") -> None:
        self.result = result
        self.problem, self.dispatch = restore(problem, result, file)

    @cached_property
    def points(self) -> list[OperatingPoint]:
        """One for each synchronous area."""
        points = []
        for area in split(self.problem):
            prepared = Prepared(area.problem)
            if (balanced := prepared.balance(area.part_of(self.dispatch))) is None:
                raise InputError("the intact grid has no power flow solution at these set points")
            points.append(OperatingPoint(prepared, balanced))
        return points

    @cached_property
    def names(self) -> dict[str, str]:
        """Of the contingencies."""
        prepared = (point.prepared for point in self.points)
        return {
            id_: name for one in prepared for id_, name in zip(one.problem.contingencies, one.outage_names, strict=True)
        }

    def states(self, contingency: str) -> list[tuple[OperatingPoint, int]]:
        """Each area with the contingency's number there. One that it does not reach stays intact."""
        if contingency != INTACT and contingency not in self.names:
            raise InputError(f"contingency: {contingency[:80]!r} is not one of this step's")
        own = (point.prepared.problem.contingencies for point in self.points)
        numbers = (ids.index(contingency) if contingency in ids else INTACT_STATE for ids in own)
        return list(zip(self.points, numbers, strict=True))

    def after_action(self, point: OperatingPoint, contingency: int) -> OperatingPoint:
        """With the normal ratings, and the corrective moves that the result gives for this contingency."""
        network, id_ = point.prepared.network, point.prepared.problem.contingencies[contingency]
        units, links, moves = network.generators.ids, {link.id: link for link in network.links}, dict[str, float]()
        for move in (move for action in self.result.actions if action.contingency == id_ for move in action.moves):
            change, after = move.move_mw / network.base_mva, move.p_mw / network.base_mva
            if link := links.get(move.id):
                start, end = link.converters
                moves |= {start: -change, end: link.received(after) - link.received(after - change)}
            else:
                moves[move.id] = change
        return point.after_action(np.array([contingency]), np.array([[moves.get(unit, 0.0) for unit in units]]))
