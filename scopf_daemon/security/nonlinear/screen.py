"""Which pairs, and which states, the linearisation cannot be trusted to clear.

Each state is solved in AC at four stress points, far out in the errors: a deficit and a surplus of power, and both ways
along the errors that move most power across the grid. At the first two, each PV bus's reactive limit is narrowed by as
much as any other errors could move its output, so that every bus that could become PQ does. What a quantity then does
beyond its linear response, for each standard deviation, widens its own standard deviation. Kinks and curvature that
harm are convex, so nearer in they do less than that.
"""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.powerflow.model import SLACK
from scopf_daemon.powerflow.scenarios import Origins, Responses, Scenarios
from scopf_daemon.risk.curves import distance_at
from scopf_daemon.risk.policy import DEFAULT_BUDGETS, DEFAULT_COLLAPSE_BUDGET
from scopf_daemon.risk.weighting import POWER
from scopf_daemon.security.error_space import ErrorSpace, normalised, presence
from scopf_daemon.security.limits import Limits

# (direction, its sign, the narrowing's sign). The directions are the total and the main transfer.
STRESS_POINTS = ((0, -1.0, 1.0), (0, 1.0, -1.0), (1, 1.0, 0.0), (1, -1.0, 0.0))

_RARE = 2e-4  # the probability past the radius at the default budgets, and less under stricter ones
_WORST_CASE_RARE = 0.5  # of the collapse budget
_OWN_CURVATURE = 1.2  # a pair's own direction is no stress point, so its deviation counts this much
_BEND_SAFETY = 1.25
_POWER_ITERATIONS = 3
_RETREATS = 4  # times that a stress point with no solution is halved
_UNKNOWN_BEND = 0.02  # p.u. for each standard deviation, where no stress point solves
# A state is searched for collapse if, at the screen's radius, a voltage could fall or a branch's angle grow this much.
_TELLING_FALL, _TELLING_ANGLE = 0.04, 0.1  # p.u., radians
_WIDE_ANGLE = 0.6  # radians at the forecast, from which any errors could matter

_LANES = np.arange(LANES)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """A batch's states at the forecast, as origins of scenarios."""

    origins: Origins
    directions: Floats  # [state, (total, main transfer), coordinate]
    changes: Floats  # [(total, main transfer), quantity, state]: to first order, for each standard deviation


@dataclass(frozen=True, eq=False)
class Stress:
    bend: Floats  # [stress point, quantity, lane]: beyond the linear response, for each standard deviation
    may_collapse: Flags  # by lane


def screen_radius(limits: Limits, least_factor: float) -> float:
    """In standard deviations. `least_factor` is the smallest that any contingency puts on its budgets."""
    budget = np.minimum(limits.intact.budget, least_factor * limits.outage.budget)
    usual = np.array([*DEFAULT_BUDGETS[limits.weighting].values(), DEFAULT_COLLAPSE_BUDGET])[limits.kind]
    strictest = min((budget / usual / limits.severity ** POWER[limits.weighting]).min(), 1.0)
    # The worst case falls off so slowly that only the collapse budget can set its radius.
    rare = (
        _WORST_CASE_RARE * min(budget[limits.collapse], 0.01)
        if limits.tails.name == "worst_case"
        else _RARE * strictest
    )
    return float(distance_at(limits.tails, np.array([rare]))[0])


def origins_of(batch: Batch) -> Origins:
    """With no reactive limit to narrow."""
    states = batch.states
    arrays = (batch.outages, states.injection.T, states.voltage.T, states.stuck.T, states.totals[SLACK])
    return Origins(*(np.array(array, order="C") for array in arrays), np.zeros((LANES, 0, 0)))  # type: ignore[call-arg]


def read_forecasts(batch: Batch, space: ErrorSpace) -> Forecasts:
    """After `Batch.read` with the sources."""
    states, sources, readings = batch.states, space.sources, batch.readings
    batch.linearize()
    active = sources.direction[0::2, None] * presence(sources, batch)
    total = normalised(space.gradient(active.T))
    by_total = batch.respond(sources, np.ascontiguousarray(space.errors(total).T)).copy()
    # Power iteration finds the errors that do most work against the angles, which are those that raise losses most.
    transfer = normalised(total + normalised(space.sample(2)[0] * (space.gradient(active.T) != 0)))
    for remaining in reversed(range(_POWER_ITERATIONS + 1)):
        by_transfer = batch.respond(sources, np.ascontiguousarray(space.errors(transfer).T))
        if remaining:
            angle = states.residual[0::2].copy()
            angle[batch.model.root] = 0.0
            against_units = angle[sources.bus] - (states.share * angle[batch.model.unit_bus]).sum(axis=0)
            transfer = normalised(space.gradient((active * against_units).T))
    reactive = slice(readings.reactive, readings.active)
    std, rise = np.sqrt(np.maximum(readings.variance[reactive], 0.0)).T, -by_total[reactive].T
    reach = np.repeat((std - np.maximum(rise, 0.0))[:, None], 2, axis=1) * batch.model.switch
    origins = origins_of(batch)._replace(reactive_reach=np.ascontiguousarray(np.maximum(reach, 0.0)))
    return Forecasts(origins, np.stack([total, transfer], axis=1), np.array([by_total, by_transfer]))


def stress_states(batch: Batch, space: ErrorSpace, radius: float) -> Stress:
    """After `Batch.read` with the sources. The batch keeps its states, its values and its variances."""
    forecasts, readings, probe = read_forecasts(batch, space), batch.readings, batch.spare
    table = space.errors(forecasts.directions).reshape(2 * LANES, -1)
    out = Responses(np.zeros(LANES), np.zeros(LANES, np.int64), np.zeros((0, 0)))
    voltages, bend = slice(readings.voltages, readings.reactive), np.zeros((len(STRESS_POINTS), *readings.value.shape))
    may_collapse = _is_strained(batch, radius)
    for point, (direction, sign, narrowing) in enumerate(STRESS_POINTS):
        distance, pending, rows = radius, batch.solved, (2 * _LANES + direction)[:, None]
        for _ in range(_RETREATS + 1):
            weight, narrowed = np.full((LANES, 1), sign * distance), np.full(LANES, narrowing * distance)
            scenarios = Scenarios(_LANES, 0 * _LANES, table, rows, weight, narrowed)
            probe.solve_scenarios(space.sources, forecasts.origins, scenarios, 0, LANES, out)
            moved, solved = probe.readings.value - readings.value, pending & probe.solved
            beyond = moved / distance - sign * forecasts.changes[direction]
            np.copyto(bend[point], beyond * (radius / distance), where=solved)
            pending = pending & ~solved
            may_collapse |= pending | (moved[voltages].min(axis=0) < -_TELLING_FALL)
            if not pending.any():
                break
            distance /= 2
        else:
            bend[point][:, pending] = _UNKNOWN_BEND
            bend[point, voltages][:, pending] = -narrowing * _UNKNOWN_BEND if narrowing else -_UNKNOWN_BEND
    return Stress(bend, may_collapse & batch.solved)


def widened(std: Floats, harmful_bend: Floats) -> Floats:
    """A standard deviation whose linearised risk is at least the true one."""
    return _OWN_CURVATURE * std + _BEND_SAFETY * np.maximum(harmful_bend, 0.0)


def _is_strained(batch: Batch, radius: float) -> Flags:
    """By lane. A weak pocket's own errors need not show at any stress point."""
    readings, model, states = batch.readings, batch.model, batch.states
    branches = len(model.admittance)
    admittance = np.hypot(model.admittance[:, 2], model.admittance[:, 3])[:, None]
    swing = radius * np.sqrt(np.maximum(readings.variance[: readings.reactive], 0.0))
    is_wide = (readings.value[:branches] > _WIDE_ANGLE * admittance) & (swing[:branches] > 0.0)
    turns = ((swing[:branches] > _TELLING_ANGLE * admittance) | is_wide) & (states.branch_on > 0)
    return np.asarray(turns.any(axis=0) | (swing[readings.voltages :] > _TELLING_FALL).any(axis=0))
