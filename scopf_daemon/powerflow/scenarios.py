"""AC power flows of states at chosen forecast errors, many in one call, each with one quantity to read.

A scenario starts from its state's solution at the forecast. Its errors are a weighted sum of a few rows of a table,
so that thousands of scenarios along some lines take little memory.
"""

from typing import NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.blocks import fill
from scopf_daemon.powerflow.compile import kernel, routine
from scopf_daemon.powerflow.deviations import Sources, add_errors, error_share, present, respond_linearly
from scopf_daemon.powerflow.equations import assemble_jacobian
from scopf_daemon.powerflow.factors import factorize
from scopf_daemon.powerflow.gradients import Gradients, differentiate
from scopf_daemon.powerflow.iteration import iterate_nearby
from scopf_daemon.powerflow.lanes import LANES, lane_of, load, new_lanes
from scopf_daemon.powerflow.model import SLACK, SOLVED, Model, Start, States
from scopf_daemon.powerflow.quantities import Readings, read_quantities
from scopf_daemon.powerflow.response import begin, set_outages
from scopf_daemon.powerflow.topology import Pattern, Unsigned

RUNAWAY = -1  # in place of a quantity: the one that best shows the way to collapse
_VOLTAGE_PER_REACTIVE = 0.01  # a reactive output stands in as the runaway only where no voltage falls
_LIMIT_REACHED = 0.01  # of the scenario's own errors: a bus this near its reactive limit is about to switch


class Origins(NamedTuple):
    """States solved at the forecast, one in each row."""

    outage: Indices
    injection: Floats  # pairs
    voltage: Floats  # pairs
    stuck: Floats
    slack: Floats
    reactive_reach: Floats  # [state, (up, down), bus]: what one unit of `Scenarios.narrowing` takes off each limit


class Scenarios(NamedTuple):
    origin: Indices
    quantity: Indices
    table: Floats  # [row, source]
    row: Indices  # [scenario, term]
    weight: Floats  # [scenario, term]
    narrowing: Floats  # positive lowers the upper reactive limits, and negative raises the lower ones


class Responses(NamedTuple):
    value: Floats  # NaN where there is no solution
    quantity: Indices  # that was read
    effect: Floats  # [scenario, source]: of each error on the value, there; no rows if that is not wanted


class Scratch(NamedTuple):
    start: Start  # by lane
    lanes: Indices
    places: Indices  # of each lane's scenario


def new_scratch(model: Model) -> Scratch:
    n = len(model.v_set)
    return Scratch(Start(new_lanes(2 * n), new_lanes(n), 0.0), np.arange(LANES), np.zeros(LANES, np.int64))


@kernel
def solve_scenarios(
    model: Model,
    pattern: Pattern,
    search_order: Unsigned,
    sources: Sources,
    states: States,
    readings: Readings,
    gradients: Gradients,
    factors: Floats,
    flags: Floats,
    scratch: Scratch,
    errors: Floats,
    outages: Indices,
    origins: Origins,
    scenarios: Scenarios,
    first: int,
    stop: int,
    out: Responses,
) -> None:
    places, with_effects = scratch.places, len(out.effect) > 0
    for head in range(first, stop, LANES):
        for lane in range(LANES):
            places[lane] = min(head + lane, stop - 1)
        _begin_scenarios(model, search_order, sources, states, scratch, errors, outages, origins, scenarios)
        iterate_nearby(model, pattern, states, factors, flags)
        read_quantities(model, states, readings, with_effects)
        seeks_runaway = False
        for at in places:
            out.quantity[at] = scenarios.quantity[at]
            seeks_runaway |= scenarios.quantity[at] == RUNAWAY
        if with_effects:
            assemble_jacobian(model, states, factors)
            factorize(pattern, factors)
            if seeks_runaway:
                respond_linearly(model, pattern, states, readings, sources, factors, errors)
                for lane in range(LANES):
                    out.quantity[places[lane]] = _runaway(model, states, readings, lane)
            _read_effects(model, pattern, sources, states, readings, gradients, factors, places, out)
        for lane in range(LANES):
            at = places[lane]
            out.value[at] = readings.value[max(out.quantity[at], 0), lane] if states.totals[SOLVED, lane] else np.nan


@routine
def _begin_scenarios(
    model: Model,
    search_order: Unsigned,
    sources: Sources,
    states: States,
    scratch: Scratch,
    errors: Floats,
    outages: Indices,
    origins: Origins,
    scenarios: Scenarios,
) -> None:
    for lane in range(LANES):
        for column in range(outages.shape[1]):
            outages[lane, column] = origins.outage[scenarios.origin[scratch.places[lane]], column]
    set_outages(model, states, outages, search_order)
    fill(errors, 0.0)
    for lane in range(LANES):
        at = scratch.places[lane]
        origin = scenarios.origin[at]
        for row in range(len(states.injection)):
            states.injection[row, lane] = origins.injection[origin, row]
            scratch.start.voltage[row, lane] = origins.voltage[origin, row]
        for bus in model.regulated:
            scratch.start.stuck[bus, lane] = origins.stuck[origin, bus]
        for term in range(scenarios.row.shape[1]):
            for i in range(len(errors)):
                errors[i, lane] += scenarios.weight[at, term] * scenarios.table[scenarios.row[at, term], i]
    add_errors(states, sources, errors, scratch.lanes)
    begin(model, states, scratch.start)
    for lane in range(LANES):
        origin, narrowing = scenarios.origin[scratch.places[lane]], scenarios.narrowing[scratch.places[lane]]
        states.totals[SLACK, lane] = origins.slack[origin]
        if narrowing != 0.0:
            for bus in model.regulated:
                span = states.q_max[bus, lane] - states.q_min[bus, lane]
                if narrowing > 0.0:
                    states.q_max[bus, lane] -= min(narrowing * origins.reactive_reach[origin, 0, bus], span)
                else:
                    states.q_min[bus, lane] += min(-narrowing * origins.reactive_reach[origin, 1, bus], span)


@routine
def _runaway(model: Model, states: States, readings: Readings, lane: int) -> int:
    """The output of a bus that is about to reach its reactive limit, or else the voltage that falls fastest."""
    found, fastest, soonest = readings.voltages, 0.0, _LIMIT_REACHED * model.switch
    for bus in range(len(model.v_set)):
        fall = -readings.change[readings.voltages + bus, lane]
        rise = _VOLTAGE_PER_REACTIVE * readings.change[readings.reactive + bus, lane]
        if states.live[bus, lane] and max(fall, rise) > fastest:
            found, fastest = (readings.voltages if fall > rise else readings.reactive) + bus, max(fall, rise)
    for bus in model.regulated:
        rise, room = readings.change[readings.reactive + bus, lane], states.q_max[bus, lane] - states.q_bus[bus, lane]
        if rise > 0.0 and room < soonest * rise:
            found, soonest = readings.reactive + bus, room / rise
    return found


@routine
def _read_effects(
    model: Model,
    pattern: Pattern,
    sources: Sources,
    states: States,
    readings: Readings,
    gradients: Gradients,
    factors: Floats,
    places: Indices,
    out: Responses,
) -> None:
    """An error acts by its own injection, less the units' response to its active part."""
    weights, y = gradients.weights, gradients.by_injection
    fill(y, 0.0)
    for lane in range(LANES):
        weights[out.quantity[places[lane]], lane] = 1.0
    differentiate(model, pattern, states, readings, factors, gradients)
    response = load(weights, readings.reserve) - load(weights, readings.reserve + 1)
    for g in range(len(model.unit)):
        response += error_share(model, states, g) * (
            load(y, 2 * model.unit_bus[g]) + load(weights, readings.active + g)
        )
    for i in range(len(sources.bus)):
        bus, p, q = sources.bus[i], sources.direction[2 * i], sources.direction[2 * i + 1]
        effect = p * (load(y, 2 * bus) - response) + q * load(y, 2 * bus + 1)
        effect *= present(sources, states.live, states.load_on, states.unit_on, i)
        for lane in range(LANES):
            out.effect[places[lane], i] = lane_of(effect, lane)
    for lane in range(LANES):
        weights[out.quantity[places[lane]], lane] = 0.0
