"""What one time step hands to the next: its primal-dual point, margins, cuts and working set, matched by element id."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array

from scopf_daemon.grid.arrays import Floats, Indices, positions
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Iterate
from scopf_daemon.optimize.search.cuts import Cuts
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.pairs import INTACT_STATE

_AT_LIMIT = 1e-4  # per unit


@dataclass(frozen=True, eq=False)
class Footprint:
    """As much of a network as a warm start must know."""

    bus_ids: tuple[str, ...]
    branch_ids: tuple[str, ...]
    unit_ids: tuple[str, ...]
    demand: Floats
    p_min: Floats
    p_max: Floats
    lever_ids: tuple[str, ...] = ()

    @classmethod
    def of(cls, prepared: Prepared) -> "Footprint":
        network, units = prepared.network, prepared.network.generators
        ids = network.buses.ids, network.branches.ids, units.ids
        return cls(*ids, network.demand.real, units.p_min, units.p_max, prepared.levers.ids)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """Opaque. It fits any later problem on the same grid, whatever has been switched on or off."""

    grid: Footprint
    contingencies: tuple[str, ...]
    price: float
    iterate: Iterate
    margin: Floats
    on_limit: Floats  # the multipliers of those margins
    cuts: Cuts
    working_set: Indices  # of the contingencies
    damping: Floats  # by variable
    conceded: bool
    sweep_seconds: float  # that a full sweep took under a deadline; 0 without one

    @property
    def levers(self) -> dict[str, float]:
        ids = self.grid.lever_ids
        return dict(zip(ids, self.iterate.variables[len(self.iterate.variables) - len(ids) :].tolist(), strict=True))


def carry_over(old: WarmStart, programme: Programme) -> WarmStart:
    """The warm start in the numbering of the programme's problem. New elements start cold."""
    prepared, before = programme.prepared, old.grid
    network, grid, fresh = prepared.network, Footprint.of(prepared), programme.flat_start()
    tables = ((grid.bus_ids, before.bus_ids), (grid.branch_ids, before.branch_ids), (grid.unit_ids, before.unit_ids))
    bus, branch, unit = ((positions(new_ids, old_ids), len(old_ids)) for new_ids, old_ids in tables)
    variable = _stack(bus, bus, bus, unit, (positions(grid.lever_ids, before.lever_ids), len(before.lever_ids)))
    limit = _stack(branch, branch, bus, bus, bus, bus, unit, unit, (np.arange(3), 3))
    rescale, point = old.price / programme.price, old.iterate
    same_lines = point.on_cost_line.shape[1] == fresh.on_cost_line.shape[1]
    iterate = Iterate(
        _pick(point.variables, variable, fresh.variables),
        _pick(point.on_lower * rescale, variable, fresh.on_lower),
        _pick(point.on_upper * rescale, variable, fresh.on_upper),
        _pick(point.on_balance * rescale, _stack(bus, bus), fresh.on_balance),
        _pick(point.on_flow * rescale, _stack(branch, branch), fresh.on_flow),
        _pick(point.on_angle * rescale, branch[0], fresh.on_angle),
        _pick(point.on_cost_line, unit[0], fresh.on_cost_line) if same_lines else fresh.on_cost_line,
        _pick(point.on_ramp * rescale, unit[0], fresh.on_ramp),
    )
    # A unit that gave all it could, as wind and solar mostly do, will do so again.
    room = _pick(before.p_max - point.variables[3 * bus[1] :][: unit[1]], unit[0], np.full(len(unit[0]), np.inf))
    iterate.variables[prepared.layout.p][room < _AT_LIMIT] = network.generators.p_max[room < _AT_LIMIT]
    programme.controls.start_at(iterate.variables)
    table, entries = old.cuts.table, old.cuts.matrix.tocoo()
    column = _invert(variable, entries.shape[1])[entries.col]
    kept = column >= 0  # a unit that has stopped makes no power, so its terms vanish
    matrix = coo_array((entries.data[kept], (entries.row[kept], column[kept])), (len(table), len(variable))).tocsr()
    renumbered = positions(old.contingencies, prepared.problem.contingencies)
    contingency = np.append(renumbered, INTACT_STATE)[table.contingency]
    new_limit = np.where(table.limit < 0, table.limit, _invert(limit, len(old.margin))[table.limit])
    exists = ((contingency >= 0) | (table.contingency == INTACT_STATE)) & ((table.limit < 0) | (new_limit >= 0))
    table = replace(table, contingency=contingency, limit=new_limit, multiplier=table.multiplier * rescale)
    margin, on_limit = (_pick(one, limit, np.zeros(len(limit))) for one in (old.margin, old.on_limit * rescale))
    cuts = Cuts(table, matrix).take(exists)
    working, damping = renumbered[old.working_set], _pick(old.damping, variable, np.ones(len(variable)))
    problem = grid, prepared.problem.contingencies, programme.price
    return WarmStart(
        *problem, iterate, margin, on_limit, cuts, working[working >= 0], damping, old.conceded, old.sweep_seconds
    )


def load_change(before: Footprint, after: Footprint) -> float:
    """The sum of the changes in the buses' demands, as a part of the larger total."""
    old = _pick(before.demand, positions(after.bus_ids, before.bus_ids), np.zeros(len(after.demand)))
    return float(abs(after.demand - old).sum() / max(abs(after.demand).sum(), abs(old).sum(), 1e-9))


def _stack(*blocks: tuple[Indices, int]) -> Indices:
    """Each block is (the old row of each new row or -1, the old count)."""
    firsts = np.cumsum([0] + [count for _, count in blocks[:-1]])
    return np.concatenate(
        [np.where(rows >= 0, rows + first, -1) for (rows, _), first in zip(blocks, firsts, strict=True)]
    )


def _invert(old_rows: Indices, old_count: int) -> Indices:
    new_rows = np.full(old_count, -1)
    new_rows[old_rows[old_rows >= 0]] = np.flatnonzero(old_rows >= 0)
    return new_rows


def _pick(old: Floats, old_rows: Indices, default: Floats) -> Floats:
    values = default.copy()
    values[old_rows >= 0] = old[old_rows[old_rows >= 0]]
    return values
