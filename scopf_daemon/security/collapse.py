"""How far an outage with no power flow solution can be taken, which gives the optimiser a direction.

Stand-in injections at first make up for the whole outage (depth 0), and are then withdrawn (depth 1).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, Table
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.workers import in_batches

_BISECTIONS = 7
_TELLING_FALL = 0.02  # p.u.
_WEAKEST_BUSES, _NEARLY_OUT = 3, 0.02  # the second is a part of the reactive range


@dataclass(frozen=True, eq=False)
class Collapses(Table):
    contingency: Indices
    depth: Floats  # the greatest that has a solution
    indicator: Indices  # the limit whose quantity runs away at that depth


def trace_collapses(point: OperatingPoint, diverged: Indices) -> Collapses:
    limits, size, flow = point.prepared.limits, abs(point.voltage), abs(point.end_power)

    def indicator(batch: Batch, lane: int) -> int:
        """The voltage that has fallen most or, between buses that hold theirs, the flow that has risen most."""
        value = batch.readings.value[:, lane]
        fall = size - value[batch.readings.voltages : batch.readings.reactive]
        if fall.max() > _TELLING_FALL:
            return int(limits.group["vmin"].start + fall.argmax())
        return int((value[: len(flow)] - flow).argmax())

    def bisect(batch: Batch, chosen: Indices) -> Collapses:
        depth, shown = np.zeros(len(chosen)), limits.group["vmin"].start + point.stand_ins[0][chosen, 0]
        for halving in range(1, _BISECTIONS + 1):
            trial = depth + 0.5**halving
            point.take_out(batch, chosen, trial)
            solved = batch.solve_newton(point.start)[: len(chosen)]
            batch.read()
            for lane in np.flatnonzero(solved).tolist():
                depth[lane], shown[lane] = trial[lane], indicator(batch, lane)
        return Collapses(chosen, depth, shown)

    return Collapses(diverged[:0], np.zeros(0), diverged[:0]).join(*point.workers.map(bisect, in_batches(diverged)))


class LastSolution(NamedTuple):
    """The fields are those of `ContingencyResult`."""

    solves_up_to_percent: float
    weakest_buses: tuple[str, ...] | None = None
    weakest_vm_pu: float | None = None
    units_out_of_reactive_power: tuple[str, ...] | None = None


def last_solutions(point: OperatingPoint, diverged: Indices) -> dict[int, LastSolution]:
    """Return, by contingency, how far each outage gets, and the grid as it stands there."""
    network, collapses = point.prepared.network, trace_collapses(point, diverged)
    units, before = network.generators, abs(point.voltage)
    had_room = point.dispatch.q < units.q_max - _NEARLY_OUT * (units.q_max - units.q_min)

    def read(batch: Batch, rows: Indices) -> dict[int, LastSolution]:
        point.take_out(batch, collapses.contingency[rows], collapses.depth[rows])
        solved, states, found = batch.solve_newton(point.start), batch.states, {}
        for lane, row in enumerate(rows.tolist()):
            last = LastSolution(float(np.floor(100 * collapses.depth[row])))
            if solved[lane] and collapses.depth[row] > 0:
                size = abs(batch.voltage(lane))
                fall = (before - size) * states.live[:, lane]
                weakest = [bus for bus in np.argsort(-fall, kind="stable")[:_WEAKEST_BUSES] if fall[bus] > 1e-4]
                room, span = states.q_max[:, lane] - states.q_bus[:, lane], (states.q_max - states.q_min)[:, lane]
                is_out = (room <= _NEARLY_OUT * span)[units.bus] & (states.unit_on[:, lane] > 0)
                # A unit that was at its limit before counts only where its voltage gives way.
                is_out &= network.regulating_units & (had_room | (fall[units.bus] > _TELLING_FALL))
                out = sorted(np.flatnonzero(is_out).tolist(), key=lambda unit: -fall[units.bus[unit]])
                last = last._replace(
                    weakest_buses=tuple(network.buses.ids[bus] for bus in weakest),
                    weakest_vm_pu=float(size[weakest[0]]) if weakest else None,
                    units_out_of_reactive_power=tuple(units.ids[unit] for unit in out),
                )
            found[int(collapses.contingency[row])] = last
        return found

    parts = point.workers.map(read, in_batches(np.arange(len(collapses))))
    return {contingency: last for part in parts for contingency, last in part.items()}
