"""The probability that a state has no power flow solution, from its distance to the nose in the errors.

Rays start along the total and the main transfer, both ways, and along the errors that strain each weak place. Each
turns to the normal of the nose where it meets it, which leads to the nose's nearest point. Distinct noses add up, less
their overlap, and a few parallel rays allow for the nearest one's curvature.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from scopf_daemon.grid.arrays import Floats, Indices, rank_within
from scopf_daemon.powerflow.scenarios import RUNAWAY
from scopf_daemon.risk.curves import beyond, distance_at, spread_across
from scopf_daemon.security.error_space import normalised
from scopf_daemon.security.nonlinear.scenarios import SolvedStates
from scopf_daemon.security.pairs import TAIL_POINTS, TailPoints

_LEAST_USE = 0.2  # of the budget: rays end at the distance that has this probability
_USE_OF_ALL_RAYS = 1.0  # and further out where a state has so many rays that they would add up to more than this
_SAME_START = 0.97  # cosine
_TURNS = 3
_ALIGNED = 0.995  # the cosine between a ray and its normal at which it stops turning
_SAME_NOSE = 0.9  # cosine
_FAR_FROM_COLLAPSE = 3.0  # a ray is dropped if its runaway would take this many times the radius to reach the next
_NOSE_VOLTAGE = 0.75  # p.u.
_ROUGH_HALVINGS, _FINE_HALVINGS, _PARALLEL_HALVINGS = 4, 7, 8
_NEAR_BUDGET = (0.25, 20.0)  # the uses between which the distance is found finely, and parallel rays are tried
_PARALLELS = 8


@dataclass(frozen=True, eq=False)
class Noses:
    found: Indices  # a row of each state that has a nose
    probability: Floats
    points: TailPoints


def find_noses(states: SolvedStates, state: Indices, place: Indices, allowed: Floats) -> Noses:
    """A state has a row for each of its weak places. A nose far inside the budget is not found."""
    tails = states.family.limits.tails
    owner, direction, inner, outer = _rays(states, state, place, allowed)
    is_near = _is_near(beyond(tails, inner) / allowed[owner]) | _is_near(beyond(tails, outer) / allowed[owner])
    at = np.flatnonzero(is_near | (inner == 0) | (beyond(tails, outer) > allowed[owner]))
    inner[at], outer[at] = _bisect(states, state[owner[at]], direction[at], inner[at], outer[at], _FINE_HALVINGS)
    distance, rank = (inner + outer) / 2, rank_within(owner, -(inner + outer))
    found, first = np.unique(owner), np.flatnonzero(rank == 0)
    first, chance = first[np.argsort(owner[first])], beyond(tails, distance)
    of_ray = np.searchsorted(found, owner)
    if tails.name != "worst_case" and states.space.size > 1:
        at = first[_is_near(chance[first] / allowed[found])]
        chance[at] = beyond(tails, _parallel(states, state[owner[at]], direction[at], distance[at])).mean(axis=1)
    for earlier in range(rank.max(initial=0)):
        nearer = np.zeros(len(found), np.int64)
        nearer[of_ray[rank == earlier]] = np.flatnonzero(rank == earlier)
        at = np.flatnonzero(rank > earlier)
        cosine = (direction[at] * direction[nearer[of_ray[at]]]).sum(axis=1)
        room = distance[nearer[of_ray[at]]] - cosine * (distance[at] + 1 / np.maximum(distance[at], 1.0))
        width = spread_across(tails, distance[at]) * np.sqrt(np.maximum(1 - cosine**2, 1e-9))
        # The worst case spends all its variance on the nearest nose.
        chance[at] *= ndtr(room / width) * (tails.name != "worst_case")
    points = _tail_points(states, state[owner], direction, inner, of_ray, chance)
    return Noses(found, np.minimum(np.bincount(of_ray, chance, len(found)), 1.0), points)


def _is_near(use: Floats) -> np.ndarray:
    return (use > _NEAR_BUDGET[0]) & (use < _NEAR_BUDGET[1])


def _starts(states: SolvedStates, state: Indices, place: Indices) -> tuple[Indices, Floats]:
    """(the first row of its state, direction) of each distinct ray."""
    _, first, of_row = np.unique(state, return_index=True, return_inverse=True)
    own, voltages = states.directions[state[first]], states.family.limits.voltage_quantities
    rising = normalised(
        states.along(state, place, np.zeros((len(state), own.shape[2])), np.zeros(len(state)), True).gradient
    )
    # A voltage collapses by falling, and a reactive output by rising. A flow may be about to turn, or past its peak.
    may_fall, may_rise = place < voltages.stop, (place < voltages.start) | (place >= voltages.stop)
    direction = np.vstack([-own[:, 0], own[:, 0], own[:, 1], -own[:, 1], -rising[may_fall], rising[may_rise]])
    owner = np.r_[np.tile(first, 4), first[of_row[may_fall]], first[of_row[may_rise]]]
    is_new = direction.any(axis=1) & ~_repeats(owner, direction, np.zeros(len(owner)), _SAME_START)
    return owner[is_new], direction[is_new]


def _rays(
    states: SolvedStates, state: Indices, place: Indices, allowed: Floats
) -> tuple[Indices, Floats, Floats, Floats]:
    """(row of its state, direction, a distance with a solution, one with none) of each distinct nose."""
    owner, direction = _starts(states, state, place)
    least_use = np.minimum(_LEAST_USE, _USE_OF_ALL_RAYS / np.maximum(np.bincount(owner, minlength=len(state)), 1))
    radii = np.maximum(distance_at(states.family.limits.tails, least_use * allowed), 1.0)
    inner, outer = np.zeros(len(owner)), np.full(len(owner), np.inf)
    at = np.arange(len(owner))
    trial, voltages = direction.copy(), states.family.limits.voltage_quantities
    for turn in range(_TURNS + 1):
        rows, runaway = state[owner[at]], np.full(len(at), RUNAWAY)
        reach = np.minimum(outer[at], radius := radii[owner[at]])
        found = states.along(rows, runaway, trial[at], reach, True)
        failed = np.isnan(found.value)
        hit, normal, value = at[failed], found.gradient, found.value
        direction[hit], none = trial[hit], np.zeros(len(hit))
        inner[hit], outer[hit] = _bisect(states, rows[failed], trial[hit], none, reach[failed], _ROUGH_HALVINGS)
        if turn == _TURNS:
            break
        there = states.along(rows[failed], runaway[failed], trial[hit], np.maximum(inner[hit], 1e-6), True)
        normal[failed] = there.gradient
        slope = (normal * trial[at]).sum(axis=1)
        turned = normalised(normal * np.sign(slope)[:, None])
        is_voltage = (found.quantity >= voltages.start) & (found.quantity < voltages.stop)
        is_safe = is_voltage & (value - _NOSE_VOLTAGE > _FAR_FROM_COLLAPSE * radius * np.linalg.norm(normal, axis=1))
        goes_on = (failed | (np.isinf(outer[at]) & ~is_safe)) & ((turned * trial[at]).sum(axis=1) < _ALIGNED)
        trial[at] = turned
        at = at[goes_on & turned.any(axis=1)]
        if not len(at := at[~_repeats(owner[at], trial[at], outer[at], _ALIGNED)]):
            break
    at = np.flatnonzero(np.isfinite(outer))
    at = at[~_repeats(owner[at], direction[at], outer[at], _SAME_NOSE)]
    return owner[at], direction[at], inner[at], outer[at]


def _repeats(owner: Indices, direction: Floats, distance: Floats, cosine: float) -> np.ndarray:
    """Whether a nearer ray of the same state goes much the same way."""
    order, repeats = np.lexsort((distance, owner)), np.zeros(len(owner), bool)
    for gap in range(1, np.bincount(owner).max(initial=0)):
        is_same = owner[order[gap:]] == owner[order[:-gap]]
        later, earlier = order[gap:][is_same], order[:-gap][is_same]
        repeats[later] |= (direction[later] * direction[earlier]).sum(axis=1) > cosine
    return repeats


def _bisect(
    states: SolvedStates, state: Indices, direction: Floats, inner: Floats, outer: Floats, halvings: int
) -> tuple[Floats, Floats]:
    row = np.arange(len(state))[:, None]
    return _halve(states, state, states.space.errors(direction), row, np.zeros(row.shape), inner, outer, halvings)


def _halve(
    states: SolvedStates,
    state: Indices,
    table: Floats,
    row: Indices,
    weight: Floats,
    inner: Floats,
    outer: Floats,
    times: int,
) -> tuple[Floats, Floats]:
    """The distance is added to each scenario's first weight."""
    for _ in range(times * bool(len(state))):
        middle, moved = (inner + outer) / 2, weight.copy()
        moved[:, 0] += middle
        failed = np.isnan(states.solve(state, 0 * state, table, row, moved).value)
        inner, outer = np.where(failed, inner, middle), np.where(failed, middle, outer)
    return inner, outer


def _parallel(states: SolvedStates, state: Indices, direction: Floats, distance: Floats) -> Floats:
    """[ray, parallel]: the distances to the nose beside each ray."""
    space, own = states.space, np.arange(len(state))[:, None]
    sample, spread = space.sample(_PARALLELS), spread_across(states.family.limits.tails, distance)[:, None]
    weight = np.stack(np.broadcast_arrays(-spread * (direction @ sample.T), spread), axis=2).reshape(-1, 2)
    row = np.stack(np.broadcast_arrays(own, len(state) + np.arange(_PARALLELS)), axis=2).reshape(-1, 2)
    inner, outer = (np.repeat(distance + side * spread[:, 0], _PARALLELS) for side in (-1.2, 0.8))
    table = space.errors(np.vstack([direction, sample]))
    ends = _halve(states, np.repeat(state, _PARALLELS), table, row, weight, inner, outer, _PARALLEL_HALVINGS)
    return np.asarray(np.mean(ends, axis=0).reshape(-1, _PARALLELS))


def _tail_points(
    states: SolvedStates, state: Indices, direction: Floats, inner: Floats, row: Indices, chance: Floats
) -> TailPoints:
    """The likeliest noses have a point each. A nose moves as its runaway does, over that one's slope on the ray."""
    position = np.maximum(inner, 1e-6)
    found = states.along(state, np.full(len(state), RUNAWAY), direction, position, True)
    slope = (found.gradient * direction).sum(axis=1)
    factor = np.divide(1.0, slope, out=np.zeros(len(slope)), where=abs(slope) > 1e-9)
    rank, ray = rank_within(row, chance), np.full((row.max(initial=-1) + 1, TAIL_POINTS), -1)
    ray[row[rank < TAIL_POINTS], rank[rank < TAIL_POINTS]] = np.flatnonzero(rank < TAIL_POINTS)
    weight = (chance[ray] + 1e-300) * (ray >= 0)
    weight *= (ray >= 0).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    ray = np.where(ray >= 0, ray, ray[:, :1])
    along = direction[ray].astype(np.float32), position[ray], np.zeros(ray.shape)
    return TailPoints(*along, found.quantity[ray], factor[ray] * weight)
