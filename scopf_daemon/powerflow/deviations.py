"""The variance of every quantity, linearised in each lane's own state. Nothing is estimated or skipped.

Errors b move the unknowns by x = J^-1 (b - share * t), where t is their active total. A common factor takes one solve.
The sources' own errors take one `propagate_covariance`. Where the slack follows the same shares, the term in t only
shifts the slack, and drops out. Where it does not, with c = Cov(b, t) / std(t), the variance is that without the term,
less the square of the response to c alone, plus the square of the response to c balanced by the shares.
"""

from typing import NamedTuple

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.blocks import (
    accumulate,
    add_block,
    add_pair,
    applied,
    dot,
    fill,
    load_block,
    load_pair,
    transposed,
)
from scopf_daemon.powerflow.compile import inlined, kernel, routine, signed
from scopf_daemon.powerflow.factors import propagate_covariance, substitute_back, substitute_forward
from scopf_daemon.powerflow.lanes import Lanes, lane_of, larger, load, spread, sqrt, store
from scopf_daemon.powerflow.model import ERROR, LINK_SHARE, Model, States
from scopf_daemon.powerflow.quantities import Readings
from scopf_daemon.powerflow.topology import Pattern, Unsigned

A_LOAD = -2


class Sources(NamedTuple):
    bus: Unsigned
    unit: Indices  # whose outage removes the source; A_LOAD, or -1 for none
    direction: Floats  # pairs
    own_std: Floats
    loadings: Floats  # [source, factor]


@inlined
def present(sources: Sources, live: Floats, load_on: Floats, unit_on: Floats, i: int) -> Lanes:
    if sources.unit[i] >= 0:
        return load(unit_on, sources.unit[i])
    return load(load_on, sources.bus[i]) if sources.unit[i] == A_LOAD else load(live, sources.bus[i])


@kernel
def add_errors(states: States, sources: Sources, errors: Floats, draws: Indices) -> None:
    """Add the columns `draws` of errors[source, draw] to the injections, one in each lane."""
    for i in range(len(sources.bus)):
        part = present(sources, states.live, states.load_on, states.unit_on, i)
        for lane in range(len(draws)):
            size = errors[i, draws[lane]] * lane_of(part, lane)
            states.injection[2 * sources.bus[i], lane] += sources.direction[2 * i] * size
            states.injection[2 * sources.bus[i] + 1, lane] += sources.direction[2 * i + 1] * size
            states.totals[ERROR, lane] += sources.direction[2 * i] * size


@inlined
def error_share(model: Model, states: States, g: int) -> Lanes:
    return load(states.share, g) + model.unit[g, LINK_SHARE] * load(states.unit_on, g)


@inlined
def _free(model: Model, holding: Floats, bus: int) -> tuple[Lanes, Lanes]:
    """Whether a bus's two unknowns are its angle and its magnitude."""
    return spread(1.0 * (bus != model.root)), 1.0 - load(holding, bus)


@inlined
def flow_gradient(
    model: Model, holding: Floats, slope: Floats, end: int, far: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """By the unknowns of the near bus, then of the far bus."""
    near, by_angle = model.end_bus[end], load(slope, 3 * end)
    return (
        by_angle * (1.0 * (near != model.root)),
        load(slope, 3 * end + 1) * (1.0 - load(holding, near)),
        by_angle * (-1.0 * (far != model.root)),
        load(slope, 3 * end + 2) * (1.0 - load(holding, far)),
    )


@kernel
def add_common_variance(
    model: Model, pattern: Pattern, states: States, readings: Readings, sources: Sources, factors: Floats
) -> None:
    """Set the variances to the part that takes plain solves."""
    fill(readings.variance, 0.0)
    fill(readings.swing, 0.0)
    x, common = states.residual, sources.loadings.shape[1]
    total_variance = spread(0.0)
    for i in range(len(sources.bus) if model.errors_differ else 0):
        size = (
            sources.own_std[i]
            * sources.direction[2 * i]
            * present(sources, states.live, states.load_on, states.unit_on, i)
        )
        total_variance += size * size
    for factor in range(common + 2 * model.errors_differ):
        fill(x, 0.0)
        total = spread(0.0)
        scale = spread(1.0) if factor < common else 1.0 / sqrt(larger(total_variance, 1e-300))
        for i in range(len(sources.bus)):
            p, q = sources.direction[2 * i], sources.direction[2 * i + 1]
            loading = sources.loadings[i, factor] if factor < common else p * sources.own_std[i] * sources.own_std[i]
            size = loading * scale * present(sources, states.live, states.load_on, states.unit_on, i)
            add_pair(x, sources.bus[i], p * size, q * size)
            total += p * size
        unbalanced = factor == common
        _read_changes(model, pattern, states, readings, factors, total * (1.0 - unbalanced))
        for quantity in range(len(readings.change)):
            change = load(readings.change, quantity)
            accumulate(readings.variance, quantity, (-1.0 if unbalanced else 1.0) * change * change)
        for b in range(len(readings.swing)):
            near, far = model.end_bus[b], model.end_bus[len(readings.swing) + b]
            (turn, rise), (far_turn, far_rise) = _free(model, states.holding, near), _free(model, states.holding, far)
            angle = turn * load(x, 2 * near) - far_turn * load(x, 2 * far)
            size = rise * load(x, 2 * near + 1) - far_rise * load(x, 2 * far + 1)
            accumulate(readings.swing, b, (-1.0 if unbalanced else 1.0) * (angle * angle + size * size))


@kernel
def respond_linearly(
    model: Model,
    pattern: Pattern,
    states: States,
    readings: Readings,
    sources: Sources,
    factors: Floats,
    errors: Floats,
) -> None:
    """Fill the readings' changes for errors[source, lane], and leave the unknowns' changes in the residual."""
    fill(states.residual, 0.0)
    total = spread(0.0)
    for i in range(len(sources.bus)):
        size = load(errors, i) * present(sources, states.live, states.load_on, states.unit_on, i)
        add_pair(states.residual, sources.bus[i], sources.direction[2 * i] * size, sources.direction[2 * i + 1] * size)
        total += sources.direction[2 * i] * size
    _read_changes(model, pattern, states, readings, factors, total)


@routine
def _read_changes(
    model: Model, pattern: Pattern, states: States, readings: Readings, factors: Floats, total: Lanes
) -> None:
    """For the injections that stand in the residual, of which the units take up `total`."""
    x, change, ends = states.residual, readings.change, len(model.end_bus)
    for g in range(len(model.unit)):
        accumulate(x, 2 * model.unit_bus[g], -error_share(model, states, g) * total)
    substitute_forward(pattern, factors, x)
    substitute_back(pattern, factors, x)
    for end in range(ends):
        far = model.end_bus[end + ends // 2 if 2 * end < ends else end - ends // 2]
        slope = flow_gradient(model, states.holding, readings.flow_slope, end, far)
        by_near = dot((slope[0], slope[1]), load_pair(x, model.end_bus[end]))
        store(change, end, by_near + dot((slope[2], slope[3]), load_pair(x, far)))
    for bus in range(len(model.v_set)):
        holding, second = load(states.holding, bus), load(x, 2 * bus + 1)
        store(change, readings.voltages + bus, (1.0 - holding) * load(readings.value, readings.voltages + bus) * second)
        store(change, readings.reactive + bus, holding * second)
    slack = load(x, 2 * model.root)
    for g in range(len(model.unit)):
        store(change, readings.active + g, load(states.slack_share, g) * slack - error_share(model, states, g) * total)
    store(change, readings.reserve, slack - total)
    store(change, readings.reserve + 1, total - slack)


@inlined
def _add_bus_variance(readings: Readings, holding: Lanes, bus: int, variance: Lanes) -> None:
    """The second unknown of a bus is its reactive output or its relative magnitude."""
    size = load(readings.value, readings.voltages + bus)
    accumulate(readings.variance, readings.voltages + bus, (1.0 - holding) * size * size * variance)
    accumulate(readings.variance, readings.reactive + bus, holding * variance)


@kernel
def add_own_variance(
    model: Model,
    pattern: Pattern,
    states: States,
    readings: Readings,
    sources: Sources,
    factors: Floats,
    covariance: Floats,
    scratch: Floats,
) -> None:
    """Add the part from the sources' independent errors. This destroys the factors."""
    fill(covariance, 0.0)
    for i in range(len(sources.bus)):
        size = sources.own_std[i] * present(sources, states.live, states.load_on, states.unit_on, i)
        p, q = sources.direction[2 * i] * size, sources.direction[2 * i + 1] * size
        add_block(covariance, sources.bus[i], (p * p, p * q, p * q, q * q))
    propagate_covariance(pattern, factors, covariance, scratch)
    variance, ends, edges = readings.variance, len(model.end_bus), len(pattern.neighbor)
    for end in range(ends):
        far, slot = model.end_bus[(end + ends // 2) % ends], signed(model.end_slot[end])
        slope = flow_gradient(model, states.holding, readings.flow_slope, end, far)
        by_near, by_far = (slope[0], slope[1]), (slope[2], slope[3])
        is_lower = slot < len(model.v_set) + edges
        between = load_block(covariance, slot) if is_lower else transposed(load_block(covariance, slot - edges))
        part = dot(by_near, applied(load_block(covariance, model.end_bus[end]), by_near))
        part += dot(by_far, applied(load_block(covariance, far), by_far))
        accumulate(variance, end, part + 2.0 * dot(by_near, applied(between, by_far)))
        if 2 * end < ends:
            near_block, far_block = load_block(covariance, model.end_bus[end]), load_block(covariance, far)
            turn, rise = _free(model, states.holding, model.end_bus[end])
            far_turn, far_rise = _free(model, states.holding, far)
            angle = turn * near_block[0] + far_turn * far_block[0] - 2.0 * turn * far_turn * between[0]
            size = rise * near_block[3] + far_rise * far_block[3] - 2.0 * rise * far_rise * between[3]
            accumulate(readings.swing, end, angle + size)
    for bus in range(len(model.v_set)):
        _add_bus_variance(readings, load(states.holding, bus), bus, load(covariance, 4 * bus + 3))
    slack = load(covariance, 4 * model.root)
    for g in range(len(model.unit)):
        share = load(states.slack_share, g)
        accumulate(variance, readings.active + g, share * share * slack)
    accumulate(variance, readings.reserve, slack)
    store(variance, readings.reserve + 1, load(variance, readings.reserve))
