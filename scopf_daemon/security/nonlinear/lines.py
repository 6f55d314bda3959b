"""A pair's true risk, from AC power flows along the errors that harm it most.

The direction is the one in which the excess is greatest on a sphere, found by following its gradient from the forecast
and from the stress points that bent it. Where two of those end far apart, the pair has two lines, and each counts where
it is the higher. A fixed sample of errors across the line adds what other buses and units do there.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from scopf_daemon.grid.arrays import Flags, Floats, Indices, Table, rank_within
from scopf_daemon.risk.curves import FORECAST_POINT, Curves, curve_risks, line_points, spread_across, trace_curves
from scopf_daemon.risk.tails import Tails
from scopf_daemon.risk.weighting import POWER
from scopf_daemon.security.error_space import normalised, strata
from scopf_daemon.security.nonlinear.scenarios import SolvedStates
from scopf_daemon.security.nonlinear.screen import LOCAL_BEND, STRESS_POINTS
from scopf_daemon.security.pairs import TAIL_POINTS, TailPoints

_TELLING_BEND = 0.05  # of the widened deviation; a stress point that bends a pair less is no start
_PAST_THE_MARGIN = (0.3, 0.9, 1.2)  # standard deviations to the sphere, by the weighting's power
_LEAST_RADIUS = 1.8
_CLIMBS = 4
_ALIGNED = 0.997  # the cosine between a direction and its gradient at which a climb ends
_RETREAT = 0.6  # of the radius, where there is no solution
_APART = 0.9  # the cosine under which two directions are two lines
_RIVAL = 1.5  # standard deviations; a second line that lags further behind the first adds nothing
_FURTHEST = 2.0  # radii; a line is taken as straight from there on
_NOSE_HALVINGS = 4
_INSIDE_NOSE = 0.8  # of the way to it, for a tail point that would lie past it
_RARE = 1e-6  # a stretch of a line that is less likely than this is not worth finding the end of
# How many errors across the line are sampled, and between which uses of the budget. The second sample adds to the
# first, for pairs whose shifts spread by more than this many standard deviations.
_SAMPLES, _SMOOTH_SHIFTS = ((16, (0.15, 8.0)), (48, (0.6, 2.5))), 0.05
_LONGEST_SHIFT = 2.5
_SECANT = 0.4  # standard deviations each way, over which a line's slope is taken


@dataclass(frozen=True, eq=False)
class Targets(Table):
    """Pairs to trace. Their excess is `excess` + sign * (the quantity - its value at the forecast)."""

    state: Indices  # a row of the solved states
    quantity: Indices
    sign: Floats
    excess: Floats
    std: Floats  # widened
    bend: Floats  # [pair, stress point], positive where it harms
    is_active: Flags  # a unit's output or the reserve
    allowed: Floats  # the budget, in per unit to the weighting's power


@dataclass(frozen=True, eq=False)
class Lines(Table):
    target: Indices
    direction: Floats
    across: Floats  # at right angles to it: towards the other line, or else the errors' total
    peak: Floats  # the excess's rise on the sphere
    lead: Floats  # over the other line, in standard deviations
    cosine: Floats  # with the other line; NaN where there is none


@dataclass(frozen=True, eq=False)
class Traced:
    lines: Lines
    which: Indices  # [target, 2]: its lines; -1 for no second one
    position: Floats  # [line, point]
    rise: Floats  # of the excess there; NaN where there is no solution
    ends: Floats  # [line, (lower, upper)]: the noses of a line that goes on past them


def find_lines(states: SolvedStates, targets: Targets, points: Floats) -> Traced:
    """Each target's one or two lines, solved at these points."""
    lines = _distinct(states, targets, *_climb(states, targets))
    which = np.full((len(targets), 2), -1)
    which[lines.target, rank_within(lines.target, lines.peak)] = np.arange(len(lines))
    position, rise = np.tile(points, (len(lines), 1)), np.zeros((len(lines), len(points)))
    is_far = abs(points) > _FURTHEST * states.family.radius
    line, point = np.nonzero(position * ~is_far)
    table = states.space.errors(lines.direction)
    rise[line, point] = _rise(states, targets, lines.target[line], table, line[:, None], position[line, point, None])
    for far in np.flatnonzero(is_far).tolist():
        last = np.flatnonzero(~is_far)[-1 if points[far] > 0 else 0]
        rise[:, far] = rise[:, last] * points[far] / points[last]
    return Traced(lines, which, position, rise, np.tile([-np.inf, np.inf], (len(lines), 1)))


def trace_targets(states: SolvedStates, targets: Targets) -> tuple[Curves, Curves, Indices, TailPoints]:
    """The curves of each target's rise over the forecast, for risks and for margins; its rows among them; its tail."""
    limits = states.family.limits
    tails, power = limits.tails, POWER[limits.weighting]
    traced = _up_to_the_nose(states, targets, find_lines(states, targets, line_points(tails)))
    lines, shifts = traced.lines, np.full((len(traced.lines), sum(count for count, _ in _SAMPLES)), np.nan)
    centre = np.zeros(len(lines))

    def integrate() -> tuple[Curves, Floats, Floats]:
        curves = _shared_out(trace_curves(tails, traced.position, traced.rise, shifts, centre), lines)
        moments, fall = curve_risks(curves, traced.which, targets.excess, np.ones(len(targets)), targets.allowed, power)
        return curves, moments[:, power] / targets.allowed, fall

    curves, use, fall = integrate()
    weight = _weights(curves, (np.maximum(fall, 0.0) - targets.excess)[lines.target], power)
    centre[:] = (weight * curves.position).sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-300)
    sampled, taken = (weight.sum(axis=1) > 0) & (states.space.size > 1), 0
    for count, (least, most) in _SAMPLES:
        if not len(at := np.flatnonzero(sampled & ((use > least) & (use < most))[lines.target])):
            break
        shifts[at, taken : taken + count] = _shifts(states, targets, lines.take(at), curves.take(at), centre[at], count)
        sampled, taken = np.nan_to_num(shifts[:, : taken + count].std(axis=1)) > _SMOOTH_SHIFTS, taken + count
        curves, use, fall = integrate()
    solved = np.clip((traced.ends[:, 1:] - curves.position) / curves.width + 0.5, 0, 1)
    solved *= np.clip((curves.position - traced.ends[:, :1]) / curves.width + 0.5, 0, 1)
    points = _tail_points(tails, targets, traced, curves, fall, power)
    return replace(curves, mass=curves.mass * solved), curves, traced.which, points


def _rise(
    states: SolvedStates, targets: Targets, target: Indices, table: Floats, row: Indices, weight: Floats
) -> Floats:
    state, quantity = targets.state[target], targets.quantity[target]
    value = states.solve(state, quantity, table, row, weight).value
    return np.asarray(targets.sign[target] * (value - states.values[state, quantity]))


def _sphere(states: SolvedStates, targets: Targets) -> Floats:
    """Its radius lies a little past the margin, where most of a risk at its budget arises."""
    limits = states.family.limits
    margin = limits.tails.margin(targets.std, targets.allowed, limits.weighting) / targets.std
    return np.asarray(np.clip(margin + _PAST_THE_MARGIN[POWER[limits.weighting]], _LEAST_RADIUS, states.family.radius))


def _starts(states: SolvedStates, targets: Targets, radius: Floats) -> tuple[Indices, Floats]:
    """(target, direction): the gradients at the forecast, and at the two stress points that bent the target most.

    A target that its own branch's errors bend more than those starts both ways along its curvature too.
    """
    bend, least = targets.bend[:, :LOCAL_BEND], _TELLING_BEND * targets.std
    is_telling = bend > least[:, None]
    bent, point = np.nonzero(is_telling & (np.argsort(np.argsort(-bend, axis=1), axis=1) < 2))
    target, (which, sign, narrowing) = np.r_[np.arange(len(targets)), bent], np.array(STRESS_POINTS)[point].T
    stress, at_forecast = states.directions[targets.state[bent], which.astype(np.int64)], np.zeros(len(targets))
    directions = np.vstack([np.zeros((len(targets), states.space.size)), sign[:, None] * stress])
    distance, narrowed = np.r_[at_forecast, radius[bent]], np.r_[at_forecast, narrowing * (radius[bent] + 1.0)]
    found = states.along(targets.state[target], targets.quantity[target], directions, distance, True, narrowed)
    gradient = normalised(targets.sign[target, None] * found.gradient) * np.isfinite(found.value)[:, None]
    directions = np.where(gradient.any(axis=1, keepdims=True), gradient, directions)
    is_new = (np.arange(len(target)) < len(targets)) | ((directions * directions[target]).sum(axis=1) < _ALIGNED)
    curved = np.flatnonzero(targets.bend[:, LOCAL_BEND] > np.maximum(least, bend.max(axis=1)))
    curving = _most_curved(states, targets.take(curved))
    return np.r_[target[is_new], curved, curved], np.vstack([directions[is_new], curving, -curving])


def _most_curved(states: SolvedStates, targets: Targets) -> Floats:
    """The gradients at two opposite points differ by the curvature alone, whatever the slope at the forecast."""
    state, quantity, count = np.repeat(targets.state, 2), np.repeat(targets.quantity, 2), 2 * len(targets)
    found = states.along(state, quantity, np.tile(states.space.sample(2), (len(targets), 1)), np.ones(count), True)
    return normalised(found.gradient[0::2] - found.gradient[1::2])


def _climb(states: SolvedStates, targets: Targets) -> tuple[Indices, Floats, Floats]:
    """(target, direction, rise on the sphere) of each start. A step that overshoots a ridge is halved."""
    sphere = _sphere(states, targets)
    target, best = _starts(states, targets, sphere)
    trial, radius, peak = best.copy(), sphere[target], np.full(len(target), -np.inf)
    at = np.flatnonzero(best.any(axis=1))
    for _ in range(_CLIMBS):
        if not len(at):
            break
        state, quantity, sign = targets.state[target[at]], targets.quantity[target[at]], targets.sign[target[at]]
        found = states.along(state, quantity, trial[at], radius[at], True)
        rise = sign * (found.value - states.values[state, quantity]) * sphere[target[at]] / radius[at]
        failed, is_higher = np.isnan(rise), rise > peak[at]
        best[at[is_higher | failed]], peak[at[is_higher]] = trial[at[is_higher | failed]], rise[is_higher]
        radius[at[failed]], peak[at[failed]] = _RETREAT * radius[at[failed]], -np.inf
        gradient = normalised(sign[:, None] * found.gradient)
        trial[at] = np.where(is_higher[:, None], gradient, normalised(trial[at] + best[at]))
        cosine = (trial[at] * best[at]).sum(axis=1)
        best[at[cosine > _ALIGNED]] = trial[at[cosine > _ALIGNED]]
        at = at[failed | ((cosine <= _ALIGNED) & trial[at].any(axis=1))]
    # A start that never solved points at a collapse nearby, where the excess may do anything.
    is_lost = np.isinf(peak) & best.any(axis=1)
    return target, best, np.where(is_lost, sphere[target] * targets.std[target], peak) / sphere[target]


def _distinct(states: SolvedStates, targets: Targets, target: Indices, direction: Floats, slope: Floats) -> Lines:
    first = np.flatnonzero(rank_within(target, slope) == 0)
    first = first[np.argsort(target[first])]
    cosine = (direction * direction[first][target]).sum(axis=1)
    top = np.maximum(slope[first][target], 1e-12)
    lag = (1 - np.maximum(slope, 0.0) / top) * _sphere(states, targets)[target]
    is_rival = (cosine < _APART) & (lag < _RIVAL) & (slope > 1e-9)
    second = np.flatnonzero(is_rival & (rank_within(target, np.where(is_rival, slope, -np.inf)) == 0))
    chosen, paired = np.r_[first, second], target[second]
    other, lead, shared = (
        states.directions[targets.state[target[chosen]], 0],
        np.zeros(len(chosen)),
        np.full(len(chosen), np.nan),
    )
    other[paired], other[len(first) :] = direction[second], direction[first[paired]]
    lead[paired], lead[len(first) :] = lag[second], -lag[second]
    shared[paired] = shared[len(first) :] = cosine[second]
    own = direction[chosen]
    across = other - (other * own).sum(axis=1, keepdims=True) * own
    across = normalised(across) * (np.abs(across).max(axis=1, keepdims=True) > 1e-6)
    return Lines(target[chosen], own, across, slope[chosen], lead, shared)


def _up_to_the_nose(states: SolvedStates, targets: Targets, traced: Traced) -> Traced:
    """A line ends at its first point with no solution, which is moved back to the last place that has one."""
    position, rise, tails = traced.position, traced.rise, states.family.limits.tails
    ends = []
    for outward in (np.arange(FORECAST_POINT, rise.shape[1]), np.arange(FORECAST_POINT, -1, -1)):
        is_past = np.logical_or.accumulate(np.isnan(rise[:, outward]), axis=1)
        rise[:, outward] = np.where(is_past, np.nan, rise[:, outward])
        line, step = np.nonzero(is_past[:, 1:] & ~is_past[:, :-1])
        ends.append((line, outward[step], outward[step + 1]))
    line, last, end = map(np.concatenate, zip(*ends, strict=True))
    inner, outer, reached = position[line, last], position[line, end], rise[line, last]
    # Only an excess that is on its way over the limit needs the place exactly.
    matters = (reached > -1e-9) & (tails.risk(-abs(inner), np.ones(len(line)), "probability") > _RARE)
    line, end, inner, outer, reached = (array[matters] for array in (line, end, inner, outer, reached))
    table, row = states.space.errors(traced.lines.direction[line]), np.arange(len(line))[:, None]
    for _ in range(_NOSE_HALVINGS * bool(len(line))):
        middle = (inner + outer) / 2
        there = _rise(states, targets, traced.lines.target[line], table, row, middle[:, None])
        inner, outer, reached = np.where(np.isnan(there), (inner, middle, reached), (middle, outer, there))
    is_active = targets.is_active[traced.lines.target[line]]
    position[line[~is_active], end[~is_active]] = ((inner + outer) / 2)[~is_active]
    rise[line[~is_active], end[~is_active]] = reached[~is_active]
    # A nearer nose must not excuse a margin on active power, or the search would seek collapse to save reserve.
    for at in np.flatnonzero(is_active).tolist():
        own, is_upper = line[at], end[at] > FORECAST_POINT
        past = slice(end[at], None) if is_upper else slice(end[at] + 1)
        rise[own, past] = position[own, past] * reached[at] / (inner[at] or np.inf)
        traced.ends[own, int(is_upper)] = (inner[at] + outer[at]) / 2
    return traced


def _shared_out(curves: Curves, lines: Lines) -> Curves:
    """Each of two lines keeps the probability that it is the higher."""
    at = np.flatnonzero(np.isfinite(lines.cosine))
    cosine, mass = lines.cosine[at, None], curves.mass.copy()
    width = np.sqrt(np.maximum(1 - cosine**2, 1e-6))
    mass[at] *= ndtr((curves.position[at] * (1 - cosine) + lines.lead[at, None]) / width)
    return replace(curves, mass=mass)


def _weights(curves: Curves, level: Floats, power: int) -> Floats:
    """[curve, piece]: the parts of E[max(0, G - level)^power]."""
    top = np.maximum(curves.high - level[:, None], 0.0)
    return np.asarray(curves.mass * np.minimum(top / np.maximum(curves.high - curves.low, 1e-12), 1.0) * top**power)


def _shifts(states: SolvedStates, targets: Targets, lines: Lines, curves: Curves, centre: Floats, count: int) -> Floats:
    """[line, sample]: how far along the line each of the errors across it moves the excess at `centre`."""
    space, own = states.space, np.arange(len(lines))[:, None]
    sample, spread = space.sample(count), spread_across(states.family.limits.tails, centre)[:, None]
    # The way to a second line is left to that line. Otherwise the total, which most kinks follow, is stratified.
    stratified = strata(count) * np.isnan(lines.cosine)[:, None]
    terms = np.broadcast_arrays(
        centre[:, None] - spread * (lines.direction @ sample.T), spread * (stratified - lines.across @ sample.T), spread
    )
    weight = np.concatenate([np.stack(terms, axis=2), np.outer(centre, [1.0, 0.0, 0.0])[:, None]], axis=1)
    row = np.stack(np.broadcast_arrays(own, len(lines) + own, 2 * len(lines) + np.arange(count + 1) % count), axis=2)
    table, target = space.errors(np.vstack([lines.direction, lines.across, sample])), np.repeat(lines.target, count + 1)
    rise = _rise(states, targets, target, table, row.reshape(-1, 3), weight.reshape(-1, 3)).reshape(len(lines), -1)
    is_near: Flags = (abs(curves.position - centre[:, None]) < _SECANT * spread) & (curves.mass > 0)
    slope = ((curves.high - curves.low) * is_near).sum(axis=1) / np.maximum((curves.width * is_near).sum(axis=1), 1e-9)
    slope = np.maximum(slope, np.maximum(0.25 * lines.peak, 1e-7)) * np.where(centre < 0, -1.0, 1.0)
    shifts = np.nan_to_num((rise[:, :count] - rise[:, count:]) / slope[:, None])
    return np.asarray(np.clip(shifts, -_LONGEST_SHIFT * spread, _LONGEST_SHIFT * spread))


def _tail_points(
    tails: Tails, targets: Targets, traced: Traced, curves: Curves, fall: Floats, power: int
) -> TailPoints:
    """At the quantiles of what a small rise of the excess would add to the risk, once that is at its budget."""
    lines, level = traced.lines, (fall - targets.excess)[traced.lines.target]
    weight = _weights(curves, level, power - 1 if power else 0)
    if not power:  # only the errors at which the limit is just reached count
        width = np.maximum(curves.high - curves.low, 0.05 * targets.std[lines.target, None])
        weight = curves.mass * np.exp(-((((curves.high + curves.low) / 2 - level[:, None]) / width) ** 2) / 2) / width
    pieces, which = weight.shape[1], traced.which
    total = np.cumsum((weight[which] * (which >= 0)[:, :, None]).reshape(len(targets), -1), axis=1)
    quantiles = total[:, -1:] * (np.arange(TAIL_POINTS) + 0.5) / TAIL_POINTS
    side, piece = np.divmod((total[:, None, :] < quantiles[:, :, None]).sum(axis=2), pieces)
    line = np.take_along_axis(which, side, axis=1)
    position = np.clip(curves.position[line, piece], *(_INSIDE_NOSE * traced.ends[line, end] for end in range(2)))
    position *= total[:, -1:] > 0
    quantity = np.repeat(targets.quantity[:, None], TAIL_POINTS, axis=1)
    factor = np.repeat(targets.sign[:, None], TAIL_POINTS, axis=1)
    return TailPoints(
        lines.direction[line].astype(np.float32), position, spread_across(tails, position), quantity, factor
    )
