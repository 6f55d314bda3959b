"""The monitored quantities of a solved batch, and the pairs that come near a limit.

Quantities are numbered: the flow at each branch end, each bus's voltage, each bus's reactive output, each unit's active
output, then the amounts by which the participating units together are over their maxima and under their minima.
"""

from typing import NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.blocks import Block, dot, load_pair
from scopf_daemon.powerflow.compile import inlined, kernel
from scopf_daemon.powerflow.equations import branch_terms
from scopf_daemon.powerflow.lanes import LANES, Lanes, any_lane, lane_of, larger, load, new_lanes, spread, sqrt, store
from scopf_daemon.powerflow.model import ACTIVE, CURRENT, P_MAX, P_MIN, PARTICIPATION, SOLVED, Model, States
from scopf_daemon.powerflow.topology import Unsigned

_PAST_ANY_LIMIT = 1e9


class Readings(NamedTuple):
    voltages: int  # the number of the first quantity of each group
    reactive: int
    active: int
    reserve: int
    value: Floats
    watched: Floats  # the quantity exists and has limits in this state
    variance: Floats
    swing: Floats  # by branch: the variances of the differences in angle and in relative magnitude, added
    change: Floats  # to first order, for one set of errors
    flow_slope: Floats  # three rows an end: by its angle difference, its own magnitude and the far one


def quantity_offsets(branches: int, buses: int, units: int) -> tuple[int, int, int, int]:
    return 2 * branches, 2 * branches + buses, 2 * branches + 2 * buses, 2 * branches + 2 * buses + units


def new_readings(model: Model) -> Readings:
    offsets = quantity_offsets(len(model.admittance), len(model.v_set), len(model.unit))
    count = offsets[-1] + 2
    return Readings(
        *offsets, *map(new_lanes, (count, count, count, len(model.admittance), count, 3 * len(model.end_bus)))
    )


@inlined
def _read_end(measure: int, readings: Readings, end: int, terms: Block, v_near: Lanes, with_slopes: bool) -> None:
    own_p, own_q, mutual_p, mutual_q = terms
    p, q = own_p + mutual_p, (own_q + mutual_q) * (1.0 * (measure != ACTIVE))
    size = sqrt(p * p + q * q)
    scale = 1.0 / v_near if measure == CURRENT else spread(1.0)
    store(readings.value, end, size * scale)
    if with_slopes:
        unit = scale / larger(size, 1e-12)
        by_far = (p * mutual_p + q * mutual_q) * unit
        by_near = 2.0 * (p * own_p + q * own_q) * unit + by_far - size * scale * (1.0 * (measure == CURRENT))
        store(readings.flow_slope, 3 * end, (q * mutual_p - p * mutual_q) * unit)
        store(readings.flow_slope, 3 * end + 1, by_near)
        store(readings.flow_slope, 3 * end + 2, by_far)


@kernel
def read_quantities(model: Model, states: States, readings: Readings, with_slopes: bool) -> None:
    m, value, watched = len(model.admittance), readings.value, readings.watched
    for bus in range(len(model.v_set)):
        voltage = load_pair(states.voltage, bus)
        store(value, readings.voltages + bus, sqrt(dot(voltage, voltage)))
        store(watched, readings.voltages + bus, load(states.live, bus))
    for b in range(m):
        on = load(states.branch_on, b)
        f, t = branch_terms(model.admittance, model.end_bus, states.voltage, on, b)
        _read_end(model.flow_measure, readings, b, f, load(value, readings.voltages + model.end_bus[b]), with_slopes)
        v_to = load(value, readings.voltages + model.end_bus[m + b])
        _read_end(model.flow_measure, readings, m + b, t, v_to, with_slopes)
        store(watched, b, on)
        store(watched, m + b, on)
    for bus in model.regulated:
        store(value, readings.reactive + bus, load(states.q_bus, bus))
        store(watched, readings.reactive + bus, load(states.holding, bus) * (1.0 - model.switch))
    over, under = spread(0.0), spread(0.0)
    for g in range(len(model.unit)):
        p, on, unit = load(states.p_unit, g), load(states.unit_on, g), model.unit[g]
        store(value, readings.active + g, p)
        store(watched, readings.active + g, on * (1.0 - model.saturate))
        if unit[PARTICIPATION] > 0.0:
            over += (p - unit[P_MAX]) * on
            under += (unit[P_MIN] - p) * on
    store(value, readings.reserve, over)
    store(value, readings.reserve + 1, under)
    store(watched, readings.reserve, 1.0 * model.saturate)
    store(watched, readings.reserve + 1, 1.0 * model.saturate)


class Screen(NamedTuple):
    """Limits sign * quantity <= bound, with a line above the margin that each needs at any deviation."""

    limit: Indices  # the caller's numbers
    quantity: Unsigned
    sign: Floats
    bound: Floats  # unused for reactive limits, which depend on the units that survive
    margin: Floats  # at deviations up to `std`
    std: Floats
    margin_slope: Floats  # past `std`
    widest_std: Floats  # up to which that line holds; a pair past it is always listed


class Hits(NamedTuple):
    limit: Indices
    lane: Indices
    numbers: Floats  # [hit, (excess, deviation, score)]


def new_hits(limits: int) -> Hits:
    return Hits(np.empty(limits * LANES, np.int64), np.empty(limits * LANES, np.int64), np.empty((limits * LANES, 3)))


@kernel
def find_hits(states: States, readings: Readings, screen: Screen, record: Floats, lanes: int, hits: Hits) -> int:
    """List the pairs of the first `lanes` lanes whose score, the excess plus the margin's bound, is positive.

    A pair whose score is not positive is listed too if it beats its limit's record, which it then takes.
    """
    count, solved = 0, load(states.totals, SOLVED)
    for at in range(len(screen.limit)):
        quantity, sign, bound = screen.quantity[at], screen.sign[at], spread(screen.bound[at])
        if readings.reactive <= quantity < readings.active:
            bound = sign * load(states.q_max if sign > 0.0 else states.q_min, quantity - readings.reactive)
        excess = sign * load(readings.value, quantity) - bound
        std = load(readings.variance, quantity)
        if any_lane(std):
            std = sqrt(larger(0.0, std))
        score = excess + screen.margin[at] + screen.margin_slope[at] * larger(0.0, std - screen.std[at])
        score += _PAST_ANY_LIMIT * (1.0 - (std <= screen.widest_std[at]))
        listed = (1.0 - (score <= record[at])) * load(readings.watched, quantity) * solved  # lists a NaN too
        if not any_lane(listed):
            continue
        for lane in range(lanes):
            if lane_of(listed, lane) and not lane_of(score, lane) <= record[at]:
                record[at] = min(0.0, lane_of(score, lane))
                hits.limit[count], hits.lane[count] = screen.limit[at], lane
                hits.numbers[count, 0] = lane_of(excess, lane)
                hits.numbers[count, 1] = lane_of(std, lane)
                hits.numbers[count, 2] = lane_of(score, lane)
                count += 1
    return count
