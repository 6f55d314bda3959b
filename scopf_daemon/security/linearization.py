"""The exact gradient of post-contingency excesses by the set points, split into a local part and a remainder.

The controls are each unit's active output and, at each bus with units, the voltage or else the reactive output.
The levers follow those.
A gradient is dense in them. But to first order an outage is the intact grid plus injections that cancel the lost
branch's flow and the released buses' reactive outputs, so most of it is a short expression in the intact grid's own
variables. What that leaves over is small, and a large grid can drop most of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from scopf_daemon.grid.arrays import Flags, Floats, Indices, Table, rank_within
from scopf_daemon.powerflow.batch import NO_OUTAGE, Batch
from scopf_daemon.powerflow.gradients import Gradients
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.powerflow.response import MEMBERS
from scopf_daemon.security.error_space import covariance_with
from scopf_daemon.security.lever_gradients import Weights, lever_gradients
from scopf_daemon.security.limits import FLOW, REACTIVE, VOLTAGE
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.smooth_switching import across_plateaus, regaining_slopes
from scopf_daemon.security.workers import in_batches

_SMALLEST_RELEASE = 0.02  # of the largest in a row; the remainder takes over smaller ones


@dataclass(frozen=True, eq=False)
class Terms(Table):
    """Row r is the sum of weight * excess over its terms."""

    row: Indices
    contingency: Indices
    limit: Indices
    weight: Floats


@dataclass(frozen=True, eq=False)
class Linearization:
    excess: Floats  # by term; NaN where the state has no solution or the limit does not apply
    std: Floats
    by_control: Floats  # [row, control]
    # The rest holds for rows of one term.
    by_stand_in: Floats  # [row, pairs]: by the active and reactive injection at the buses of the outage's stand-ins
    by_reactive: Floats  # [row, bus with units]: by reactive injection
    flow_slope: Floats  # [row, 3]
    by_output: Floats  # [row, unit]: by active injection at its bus
    by_variance: Floats  # [row, control]: of the variance. Curtailing a unit shrinks its error, and levers steer it


def new_linearization(point: OperatingPoint, terms: int, rows: int) -> Linearization:
    network, layout = point.prepared.network, point.prepared.layout
    shapes: tuple[int, ...] = (len(layout.controls), 2 * point.stand_ins[0].shape[1], len(layout.unit_buses), 3)
    shapes += (len(network.generators), len(layout.controls))
    return Linearization(np.full(terms, np.nan), np.zeros(terms), *(np.zeros((rows, n)) for n in shapes))


def linearize(
    point: OperatingPoint,
    terms: Terms,
    rows: int,
    depth: Floats,
    with_std: Flags,
    smoothing: float = 0.0,
) -> Linearization:
    """`depth` and `with_std` are by contingency. `smoothing` is the reach of `regaining_slopes`."""
    prepared, limits, layout = point.prepared, point.prepared.limits, point.prepared.layout
    network, unit_buses = prepared.network, layout.unit_buses
    out = new_linearization(point, len(terms), rows)
    if not len(terms):
        return out
    # A lane takes one adjoint solve for each row that has terms in its state.
    keys, of_term = np.unique(terms.contingency * rows + terms.row, return_inverse=True)
    turn = rank_within(keys // rows, np.zeros(len(keys)))[of_term]
    by_state = np.argsort(terms.contingency, kind="stable")
    first = np.searchsorted(terms.contingency[by_state], np.arange(len(prepared.outages) + 1))
    shared_rows = np.bincount(keys % rows, minlength=rows) > 1

    def visit(batch: Batch, chosen: Indices, solved: Flags) -> list[tuple[Indices, Floats]]:
        lanes = np.flatnonzero(solved)
        term = np.concatenate([by_state[first[state] : first[state + 1]] for state in chosen[lanes]])
        lane = np.repeat(lanes, np.diff(first)[chosen[lanes]])
        limit, readings = terms.limit[term], batch.readings
        quantity, sign = limits.quantity[limit], limits.sign[limit]
        if point.sources is not None and with_std[chosen].any():
            batch.read(point.sources)
            out.std[term] = np.sqrt(np.maximum(readings.variance[quantity, lane], 0))
        regaining = regaining_slopes(batch, unit_buses, smoothing)
        batch.linearize()
        bus = (quantity - readings.reactive) % len(network.buses)
        reactive_bound = np.where(sign > 0, batch.states.q_max[bus, lane], -batch.states.q_min[bus, lane])
        bound = np.where(limits.kind[limit] == REACTIVE, reactive_bound, limits.outage.bound[limit])
        applies = readings.watched[quantity, lane] > 0
        out.excess[term] = np.where(applies, sign * readings.value[quantity, lane] - bound, np.nan)
        sums = []
        for now in (turn[term] == number for number in range(turn[term].max() + 1)):
            weights = lane[now], quantity[now], (terms.weight[term] * sign * applies)[now]
            gradients = batch.differentiate(*weights)
            used, one = np.unique(lane[now], return_index=True)
            row, state = terms.row[term[now][one]], chosen[used]
            by_control, out.by_variance[row, layout.of_buses.stop :] = by_controls(point, batch, used, weights)
            by_reactive = gradients.by_injection[2 * unit_buses + 1][:, used].T
            by_output = gradients.by_injection[2 * network.generators.bus][:, used].T
            by_control[:, layout.of_buses] += across_plateaus(batch, unit_buses, used, regaining)
            alone = ~shared_rows[row]
            out.by_control[row[alone]] = by_control[alone]
            sums += [(shared, by_control[row == shared].sum(axis=0)) for shared in np.unique(row[~alone])]
            at = np.repeat(point.stand_ins[0][state], 2, axis=1)
            by_injection = gradients.by_injection[2 * at + np.arange(at.shape[1]) % 2, used[:, None]]
            out.by_stand_in[row] = by_injection * batch.states.live[at, used[:, None]]
            out.by_variance[row, : len(network.generators)] = _variance_by_p(point, batch, gradients, used)
            out.by_reactive[row], out.by_output[row] = by_reactive, by_output
            if len(network.branches):
                end = np.minimum(quantity[now][one], readings.voltages - 1)
                out.flow_slope[row] = readings.flow_slope[3 * end[:, None] + np.arange(3), used[:, None]]
        return sums

    states = np.unique(terms.contingency)
    states = states[np.argsort(-np.bincount(keys // rows)[states], kind="stable")]
    _, sums = point.workers.solve(
        states,
        lambda batch, chosen: point.take_out(batch, chosen, depth[chosen]),
        lambda: visit,
        point.shared,
        point.start,
    )
    for row, part in (item for batch_sums in sums for item in batch_sums):
        out.by_control[row] += part
    return out


def _variance_by_p(point: OperatingPoint, batch: Batch, gradients: Gradients, lanes: Indices) -> Floats:
    units, full, now = point.prepared.network.generators, point.prepared.sources, point.sources
    slopes = np.zeros((len(units), len(lanes)))
    if full is None or now is None or not (fed := full.unit >= 0).any():
        return slopes.T
    present = np.where(fed[:, None], batch.states.unit_on[full.unit.clip(0)][:, lanes], 1.0)
    by_p, by_q = (gradients.by_injection[2 * full.bus + side][:, lanes] * present for side in range(2))
    whole, part = (
        by_p * sources.direction[0::2, None] + by_q * sources.direction[1::2, None] for sources in (full, now)
    )
    covariance = covariance_with(full, part)
    np.add.at(
        slopes, full.unit[fed], (2 * whole * covariance)[fed] / np.maximum(units.p_max[full.unit[fed], None], 1e-9)
    )
    return slopes.T


def by_controls(point: OperatingPoint, batch: Batch, lanes: Indices, weights: Weights) -> tuple[Floats, Floats]:
    """After `Batch.differentiate`: the gradient, and that of the variance by the levers."""
    network, buses, gradients = point.prepared.network, point.prepared.layout.unit_buses, batch.gradients
    unit, lane = np.nonzero(batch.states.unit_on[:, lanes] == 0)
    kept = np.ones((len(lanes), len(buses)))  # a lost unit takes its part of the bus's reactive set point with it
    np.subtract.at(kept, (lane, np.searchsorted(buses, network.generators.bus[unit])), network.reactive_share[unit])
    by_q = gradients.by_injection[2 * buses + 1][:, lanes].T * kept
    by_bus = np.where(network.regulated[buses], gradients.by_v[buses][:, lanes].T, by_q)
    by_lever = of_variance = np.zeros((len(lanes), 0))
    if len(point.prepared.levers):
        found = lever_gradients(point, batch, lanes, weights)
        by_lever, of_variance = found.of_value, found.of_variance
    return np.hstack([gradients.by_p[:, lanes].T, by_bus, by_lever]), of_variance


def split_locally(point: OperatingPoint, terms: Terms, found: Linearization) -> tuple[csr_array, Floats]:
    """For rows of one term each: a sparse gradient by the intact grid's variables, and a remainder by the controls.

    The two together equal `by_control` along every move that keeps the intact grid's power balance.
    """
    local = _local_part(point, terms, found)
    network, layout = point.prepared.network, point.prepared.layout
    n, size = len(network.buses), abs(point.dispatch.voltage)
    remainder = found.by_control[terms.row]

    def reduce(batch: Batch, job: list[Indices]) -> Floats:
        batch.take_out(NO_OUTAGE)
        batch.solve_newton(point.start)
        batch.linearize()
        for rows in job:
            part, seeds, lanes = local[rows].tocoo(), np.zeros((2 * n, LANES)), np.arange(len(rows))
            is_voltage = part.col < layout.q.start
            bus, is_size = part.col[is_voltage] % n, part.col[is_voltage] >= n
            seeds[2 * bus + is_size, part.row[is_voltage]] = part.data[is_voltage] * np.where(is_size, size[bus], 1.0)
            quantity = batch.readings.reactive + part.col[~is_voltage] - layout.q.start
            weights = part.row[~is_voltage], quantity, part.data[~is_voltage]
            batch.differentiate(*weights, seeds)
            remainder[rows] -= by_controls(point, batch, lanes, weights)[0]
        first = np.zeros(1, np.int64)
        total = first, first + batch.readings.reserve, np.ones(1)
        batch.differentiate(*total)
        return by_controls(point, batch, first, total)[0].ravel()

    batches = in_batches(np.arange(len(terms)))
    jobs = [batches[first : first + 32] for first in range(0, max(len(batches), 1), 32)]
    by_slack, units = point.intact_workers.map(reduce, jobs)[0], len(network.generators)
    by_slack[:units] -= point.prepared.problem.participation > 0
    # The slack stays zero, so any multiple of its gradient may be added. Take the one that clears most units or, for
    # a reserve, the one that leaves the losses to the programme, which knows their curvature.
    multiple = np.median(remainder[:, :units] / by_slack[:units], axis=1)
    up = point.prepared.limits.group["reserve"].start
    multiple = np.select([terms.limit == up, terms.limit == up + 1], [terms.weight, -terms.weight], multiple)
    remainder -= multiple[:, None] * by_slack
    return local, remainder


def _local_part(point: OperatingPoint, terms: Terms, found: Linearization) -> csr_array:
    prepared, limits, layout = point.prepared, point.prepared.limits, point.prepared.layout
    branches, voltage = prepared.network.branches, point.dispatch.voltage
    size, quantity, rows = abs(voltage), limits.quantity[terms.limit], np.arange(len(terms))
    entries: list[tuple[Indices, Indices, Floats]] = []

    def add_end(row: Indices, end: Indices, by_angle: Floats, by_near: Floats, by_far: Floats) -> None:
        near, far = branches.near_bus[end], branches.far_bus[end]
        entries.extend([(row, near, by_angle), (row, far, -by_angle)])
        entries.extend(
            [(row, layout.v.start + near, by_near / size[near]), (row, layout.v.start + far, by_far / size[far])]
        )

    flows, voltages = (rows[limits.kind[terms.limit] == kind] for kind in (FLOW, VOLTAGE))
    add_end(flows, quantity[flows], *(found.flow_slope[terms.row[flows]] * terms.weight[flows, None]).T)
    bus = quantity[voltages] - 2 * len(branches)
    entries.append((voltages, layout.v.start + bus, (limits.sign[terms.limit] * terms.weight)[voltages]))
    members = np.vstack([prepared.outages[:, MEMBERS:], np.full(prepared.outages.shape[1] - MEMBERS, -1)])[
        terms.contingency
    ]
    row, place = np.nonzero((members >= 0) & (members < len(branches)))
    for side in range(2):
        end = members[row, place] + side * len(branches)
        own = branches.end_admittances[0][end].conj() * size[branches.near_bus[end]] ** 2
        mutual = point.end_power[end] - own
        weight = found.by_stand_in.view(np.complex128)[terms.row[row], 2 * place + side].conj()
        add_end(row, end, (weight * 1j * mutual).real, (weight * (2 * own + mutual)).real, (weight * mutual).real)
    released = -found.by_reactive[terms.row] * prepared.network.regulated[layout.unit_buses]
    row, at = np.nonzero(abs(released) > _SMALLEST_RELEASE * abs(released).max(axis=1, keepdims=True) + 1e-9)
    entries.append((row, layout.q.start + layout.unit_buses[at], released[row, at]))
    row, column, value = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((value, (row, column)), (len(terms), layout.size)).tocsr()
