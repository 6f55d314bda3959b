"""The risk of an excess that is known at some points along a line through the errors.

Along the line the errors have one coordinate t, of variance 1 and with the tails' shape. The excess G(t) is rebuilt
between the points and cut into short straight pieces, each with the probability that falls on it. Errors across the
line act as shifts of t, which only move that probability between the pieces.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from scopf_daemon.grid.arrays import Floats, Indices, Table
from scopf_daemon.powerflow.compile import inlined, kernel
from scopf_daemon.risk.tails import Mixture, Tails

# Where the points lie under normal errors. Other tails have theirs at the same probabilities.
_NORMAL_POINTS = np.array([-4.6, -3.4, -2.3, -1.2, 0.0, 0.5, 0.95, 1.3, 1.65, 2.0, 2.35, 2.7, 3.1, 3.5, 4.0, 4.6, 5.4])
FORECAST_POINT = 4
_PIECES = 6  # between two points
_WIDEST_SPREAD = 1.3  # times that at which shifts were measured; further out they are not known
_TABLE_STEP, _TABLE_SIZE = 0.02, 6001


@dataclass(frozen=True, eq=False)
class Curves(Table):
    """[curve, piece]. The excess on a piece is spread evenly between its two ends."""

    position: Floats  # of its middle
    width: Floats
    low: Floats
    high: Floats
    mass: Floats


def beyond(tails: Tails, distance: Floats) -> Floats:
    """The probability that the errors go further than this in a given direction."""
    return tails.risk(-distance, np.ones(np.shape(distance)), "probability")


def distance_at(tails: Tails, probability: Floats) -> Floats:
    """The inverse of `beyond`, in standard deviations."""
    return tails.margin(np.ones(np.shape(probability)), np.clip(probability, 1e-300, 1 - 1e-9), "probability")


def spread_across(tails: Tails, position: Floats) -> Floats:
    """The size of the other errors where one direction has gone this far: heavy tails scale all together."""
    if not isinstance(tails, Mixture):
        return np.ones(position.shape)
    scales = np.array(tails.scales)
    likelihood = np.array(tails.weights) / scales * np.exp(-((position[..., None] / scales) ** 2) / 2) + 1e-300
    return np.asarray(np.sqrt(likelihood @ scales**2 / likelihood.sum(axis=-1)))


@lru_cache(maxsize=8)
def line_points(tails: Tails) -> Floats:
    return np.asarray(np.sign(_NORMAL_POINTS) * distance_at(tails, ndtr(-abs(_NORMAL_POINTS))))


@lru_cache(maxsize=8)
def _tables(tails: Tails) -> Floats:
    """[(log of `beyond`, `spread_across`), distance]"""
    distance = np.asarray(_TABLE_STEP * np.arange(_TABLE_SIZE), np.float64)
    return np.array([np.log(np.maximum(beyond(tails, distance), 1e-300)), spread_across(tails, distance)])


def trace_curves(tails: Tails, position: Floats, excess: Floats, shifts: Floats, measured_at: Floats) -> Curves:
    """From [curve, point] and [curve, shift]. A NaN excess has no solution, and the pieces beside it are left out.

    A curve uses its shifts up to the first NaN. They come in pairs, from opposite errors, at its `measured_at`.
    """
    pieces = (len(position), (position.shape[1] - 1) * _PIECES)
    width = np.maximum(np.repeat(np.diff(position, axis=1), _PIECES, axis=1) / _PIECES, 1e-12)
    curves = Curves(np.zeros(pieces), width, *(np.zeros(pieces) for _ in range(3)))
    _trace(_tables(tails), position, excess, shifts, measured_at, curves.position, curves.low, curves.high, curves.mass)
    return curves


def curve_risks(
    curves: Curves, which: Indices, offset: Floats, scale: Floats, budget: Floats, power: int
) -> tuple[Floats, Floats]:
    """Of g = offset + scale * G, on the one or two curves which[pair] (-1 for none).

    Returns [pair, k]: E[max(0, g)^k] for k = 0, 1, 2; and how far g must fall for that of `power` to meet the budget.
    """
    moments, fall = np.zeros((len(which), 3)), np.zeros(len(which))
    _integrate(curves.low, curves.high, curves.mass, which, offset, scale, budget, power, moments, fall)
    return moments, fall


@inlined
def _look_up(table: Floats, distance: float) -> float:
    place = min(abs(distance) / _TABLE_STEP, len(table) - 1.001)
    at = int(place)
    return float(table[at] + (place - at) * (table[at + 1] - table[at]))


@inlined
def _beyond(tables: Floats, distance: float) -> float:
    tail = float(np.exp(_look_up(tables[0], distance)))
    return tail if distance >= 0.0 else 1.0 - tail


@inlined
def _shifted_beyond(tables: Floats, distance: float, shifts: Floats, spread: float) -> float:
    """What opposite errors share of a shift grows with their square, and the rest in proportion to them."""
    total = 0.0
    for at in range(len(shifts)):
        even, odd, shift = (shifts[at] + shifts[at ^ 1]) / 2, (shifts[at] - shifts[at ^ 1]) / 2, 0.0
        for _ in range(2):
            size = min(_look_up(tables[1], distance - shift) / spread, _WIDEST_SPREAD)
            shift = (even * size + odd) * size
        total += _beyond(tables, distance - shift)
    return total / len(shifts) if len(shifts) else _beyond(tables, distance)


@inlined
def _slope(t: Floats, g: Floats, at: int) -> float:
    return float((g[at + 1] - g[at]) / (t[at + 1] - t[at])) if 0 <= at < len(t) - 1 else np.nan


@inlined
def _between(t: Floats, g: Floats, at: int, part: float) -> float:
    """Where the slopes on either side show a bend, their two lines meet in it, which is exact for a single kink."""
    before, own, after, width = _slope(t, g, at - 1), _slope(t, g, at), _slope(t, g, at + 1), t[at + 1] - t[at]
    from_left, from_right = g[at] + before * part * width, g[at + 1] - after * (1.0 - part) * width
    chord = float(g[at] + own * part * width)
    if before <= own <= after:
        kinked = max(from_left, from_right)
    elif before >= own >= after:
        kinked = min(from_left, from_right)
    else:
        return chord
    # A smooth bend goes on beside the segment, and lies nearer to the chord. A kink has straight lines beside it.
    outer = min(abs(before - _slope(t, g, at - 2)), abs(_slope(t, g, at + 2) - after))
    smooth = min(2.0 * outer / abs(after - before), 1.0) if outer > 0.0 and after != before else 0.0
    return float(kinked + 0.8 * smooth * (chord - kinked))


@kernel
def _trace(
    tables: Floats,
    t: Floats,
    g: Floats,
    shifts: Floats,
    measured_at: Floats,
    middle: Floats,
    low: Floats,
    high: Floats,
    mass: Floats,
) -> None:
    for curve in range(len(t)):
        count, spread = 0, _look_up(tables[1], measured_at[curve])
        while count < shifts.shape[1] and not np.isnan(shifts[curve, count]):
            count += 1
        for at in range(t.shape[1] - 1):
            start, width = t[curve, at], t[curve, at + 1] - t[curve, at]
            if np.isnan(g[curve, at] + g[curve, at + 1]) or not width > 0.0:
                continue
            # What the shifts do to the probability changes slowly, so it is worked out at the points alone.
            first = np.log(
                _shifted_beyond(tables, start, shifts[curve, :count], spread) / _beyond(tables, start) + 1e-300
            )
            last = np.log(
                _shifted_beyond(tables, start + width, shifts[curve, :count], spread) / _beyond(tables, start + width)
                + 1e-300
            )
            last_value = last_tail = 0.0
            for step in range(_PIECES + 1):
                part = step / _PIECES
                value = _between(t[curve], g[curve], at, part)
                tail = _beyond(tables, start + width * part) * np.exp(first + part * (last - first))
                if step:
                    piece = at * _PIECES + step - 1
                    middle[curve, piece], mass[curve, piece] = (
                        start + width * (part - 0.5 / _PIECES),
                        max(last_tail - tail, 0.0),
                    )
                    low[curve, piece], high[curve, piece] = min(value, last_value), max(value, last_value)
                last_value, last_tail = value, tail


@inlined
def _moment(low: Floats, high: Floats, mass: Floats, curves: Indices, level: float, power: int) -> float:
    """E[max(0, G - level)^power]"""
    total = 0.0
    for curve in curves:
        for piece in range(mass.shape[1] if curve >= 0 else 0):
            top = high[curve, piece] - level
            if top > 0.0:
                bottom = low[curve, piece] - level
                part, bottom = (1.0, bottom) if bottom > 0.0 else (top / (top - bottom), 0.0)
                if power == 1:
                    part *= (top + bottom) / 2
                elif power == 2:
                    part *= (top * top + top * bottom + bottom * bottom) / 3
                total += mass[curve, piece] * part
    return total


@kernel
def _integrate(
    low: Floats,
    high: Floats,
    mass: Floats,
    which: Indices,
    offset: Floats,
    scale: Floats,
    budget: Floats,
    power: int,
    moments: Floats,
    fall: Floats,
) -> None:
    for pair in range(len(which)):
        curves, allowed = which[pair], budget[pair] / scale[pair] ** power
        for k in range(3):
            moments[pair, k] = _moment(low, high, mass, curves, -offset[pair] / scale[pair], k) * scale[pair] ** k
        under, over = 0.0, 0.0
        for curve in curves:
            for piece in range(mass.shape[1] if curve >= 0 else 0):
                under, over = min(under, low[curve, piece]), max(over, high[curve, piece])
        under -= allowed ** (1.0 / power) if power else 0.0
        for _ in range(22):
            level = (under + over) / 2
            under, over = (level, over) if _moment(low, high, mass, curves, level, power) > allowed else (under, level)
        fall[pair] = offset[pair] + scale[pair] * over
