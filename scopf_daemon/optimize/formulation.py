"""A programme as it went to the solver, and how to read the solver's point as an answer."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, scatter
from scopf_daemon.optimize.backend import Bounds, Nlp, PrimalDual
from scopf_daemon.optimize.request import Answer, Iterate, Request
from scopf_daemon.security.operating_point import Prepared


@dataclass(frozen=True, eq=False)
class Block:
    """Rows or variables, and the element or limit that each stands for."""

    places: Indices
    owners: Indices

    def read(self, values: Floats, size: int) -> Floats:
        return scatter(values[self.places], self.owners, size)


@dataclass(frozen=True, eq=False)
class Formulation:
    nlp: Nlp
    prepared: Prepared
    request: Request
    start: Iterate
    variable: Indices  # that each limit bounds; -1 for none
    bounds: tuple[Bounds, Bounds]  # the limits, then narrowed to the ramps' band
    balance: Indices
    flows: Block
    angles: Block
    cost_lines: Block
    cuts: Indices
    limit_rows: Block
    slacks: Block
    sheds: Block

    def read(self, found: PrimalDual) -> Answer:
        request, layout, limits = self.request, self.prepared.layout, self.prepared.limits
        (allowed, banded), iterate = self.bounds, self._iterate(found)
        push = (found.on_upper - found.on_lower)[: layout.size]
        ramping = np.where(push > 0, banded.upper < allowed.upper, banded.lower > allowed.lower)
        on_limit = np.maximum(limits.sign * (push * ~ramping)[self.variable], 0) * (self.variable >= 0)
        on_limit += self.limit_rows.read(found.on_rows, len(limits))

        ends, given_way = self.flows.owners, self.slacks.read(found.x, len(limits))
        rating = limits.intact.bound[ends]
        room = rating - request.margin[ends]
        on_limit[ends] = found.on_rows[self.flows.places] * room / rating
        given_way[ends] = np.sqrt(room**2 + 2 * rating * np.maximum(given_way[ends], 0)) - room

        moved = np.zeros(len(limits))
        if moving := request.moving:
            change = moving.slope @ (iterate.variables[layout.p][moving.unit] - moving.centre)
            moved[moving.limit] = np.maximum(change, -request.margin[moving.limit])
        if responsive := request.responsive:
            moved[responsive.limit] += responsive.at(iterate.variables[layout.lever]) - request.margin[responsive.limit]
        return Answer(
            iterate,
            margin=request.margin + moved,
            margin_moved=moved,
            on_limit=on_limit,
            on_band=(push * ramping)[layout.p],
            on_cuts=found.on_rows[self.cuts],
            given_way=given_way,
            shed=self.sheds.read(found.x, len(self.prepared.network.buses)),
        )

    def _iterate(self, found: PrimalDual) -> Iterate:
        core, start, rows = slice(self.prepared.layout.size), self.start, self.limit_rows
        on_lines = self.cost_lines.read(found.on_rows, start.on_cost_line.size).reshape(start.on_cost_line.shape)
        on_lower, on_upper = found.on_lower[core].copy(), found.on_upper[core].copy()
        if self.request.relief is None:  # a limit keeps its multiplier, whether it is a row or a bound next time
            for sign, on_bound in ((-1, on_lower), (1, on_upper)):
                at = self.prepared.limits.sign[rows.owners] == sign
                on_bound[self.variable[rows.owners[at]]] += found.on_rows[rows.places[at]]
        return Iterate(
            found.x[core],
            on_lower,
            on_upper,
            found.on_rows[self.balance],
            self.flows.read(found.on_rows, len(start.on_flow)),
            self.angles.read(found.on_rows, len(start.on_angle)),
            on_lines,
            start.on_ramp,
        )
