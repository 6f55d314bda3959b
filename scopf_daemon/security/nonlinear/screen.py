"""Which pairs, and which states, the linearisation cannot be trusted to clear.

Each state is solved in AC at four stress points, far out in the errors: a deficit and a surplus of power, and both ways
along the errors that move most power across the grid. At the first two, each PV bus's reactive limit is narrowed by as
much as any other errors could move its output, so that every bus that could become PQ does. What a quantity then does
beyond its linear response, for each standard deviation, widens its own standard deviation. Kinks and curvature that
harm are convex, so nearer in they do less than that. Errors that are local to one branch need not show at any stress
point, so what they do at second order is bounded from that branch's own variance.
"""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.deviations import Sources
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.powerflow.model import ACTIVE, SLACK
from scopf_daemon.powerflow.scenarios import Origins, Responses, Scenarios
from scopf_daemon.powerflow.topology import unsigned
from scopf_daemon.risk.curves import distance_at
from scopf_daemon.risk.policy import DEFAULT_BUDGETS, DEFAULT_COLLAPSE_BUDGET
from scopf_daemon.risk.weighting import POWER
from scopf_daemon.security.error_space import ErrorSpace, normalised, presence
from scopf_daemon.security.limits import Limits

# (direction, its sign, the narrowing's sign). The directions are the total and the main transfer.
STRESS_POINTS = ((0, -1.0, 1.0), (0, 1.0, -1.0), (1, 1.0, 0.0), (1, -1.0, 0.0))
LOCAL_BEND, BENDS = len(STRESS_POINTS), len(STRESS_POINTS) + 1

_RARE = 2e-4  # the probability past the radius at the default budgets, and less under stricter ones
_WORST_CASE_RARE = 0.5  # of the collapse budget
_OWN_CURVATURE = 1.2  # a pair's own direction is no stress point, so its deviation counts this much
_BEND_SAFETY = 1.25
_POWER_ITERATIONS = 3
_RETREATS = 4  # times that a stress point with no solution is halved
_UNKNOWN_BEND = 0.02  # p.u. for each standard deviation, where no stress point solves
# A state is searched for collapse if, at the screen's radius, a voltage could fall or a branch's angle grow this much.
_TELLING_FALL, _TELLING_ANGLE = 0.04, 0.1  # p.u., radians
_WIDE_ANGLE = 0.6  # radians across a branch, from which any errors could matter
_LOSSY_SWING = 0.03  # radians at the radius, from which the losses that a swing adds are worked out
_FOLLOWED = 0.9  # of a variance

_LANES = np.arange(LANES)


@dataclass(frozen=True, eq=False)
class Forecasts:
    """A batch's states at the forecast, as origins of scenarios."""

    origins: Origins
    directions: Floats  # [state, (total, main transfer), coordinate]
    changes: Floats  # [(total, main transfer), quantity, state]: to first order, for each standard deviation


@dataclass(frozen=True, eq=False)
class Stress:
    bend: (
        Floats  # [stress point or LOCAL_BEND, quantity, lane]: beyond the linear response, for each standard deviation
    )
    may_collapse: Flags  # by lane
    strain: Floats  # see `_weak_places`; negative where the total or the main transfer moves the quantity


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
    of_total = space.gradient(active.T)
    total = normalised(of_total)
    by_total = batch.respond(sources, np.ascontiguousarray(space.errors(total).T)).copy()
    # Power iteration finds the errors that do most work against the angles, which are those that raise losses most.
    transfer = normalised(total + normalised(space.sample(2)[0] * (of_total != 0)))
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
    voltages, bend = slice(readings.voltages, readings.reactive), np.zeros((BENDS, *readings.value.shape))
    swing, may_collapse = (
        radius * np.sqrt(np.maximum(readings.swing, 0.0)) * batch.states.branch_on,
        np.zeros(LANES, bool),
    )
    bend[LOCAL_BEND] = _local_bend(batch, swing, radius)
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
    strain = _weak_places(batch, forecasts, swing, -radius * bend[0, voltages], radius)
    return Stress(bend, (may_collapse | (abs(strain) > 1).any(axis=0)) & batch.solved, strain)


def widened(std: Floats, harmful_bend: Floats) -> Floats:
    """A standard deviation whose linearised risk is at least the true one."""
    return _OWN_CURVATURE * std + _BEND_SAFETY * np.maximum(harmful_bend, 0.0)


def _local_bend(batch: Batch, swing: Floats, radius: float) -> Floats:
    """[quantity, lane]: what each branch's own errors do at second order, whether or not a stress point moves them.

    A flow grows with a change at right angles to it, and a branch that swings widely draws reactive power at its ends.
    """
    readings, model, bend = batch.readings, batch.model, np.zeros(batch.readings.value.shape)
    admittance, ends = _admittance(batch), slice(readings.voltages)
    drawn = admittance * swing**2 * (swing > _LOSSY_SWING) / 2
    if drawn.any():
        buses, at_bus = len(model.v_set), np.zeros((len(model.v_set), LANES))
        np.add.at(at_bus, model.end_bus, np.tile(drawn, (2, 1)))
        loads = Sources(
            unsigned(range(buses)),
            np.full(buses, -1),
            np.tile([0.0, -1.0], buses),
            np.zeros(buses),
            np.zeros((buses, 0)),
        )
        bend += batch.respond(loads, at_bus) / radius
    across = np.maximum(np.tile(admittance * swing, (2, 1)) ** 2 - radius**2 * readings.variance[ends], 0.0)
    if model.flow_measure != ACTIVE:
        bend[ends] += (np.sqrt(readings.value[ends] ** 2 + across) - readings.value[ends]) / radius
    else:  # only a flow that is nothing at the forecast has no slope to go by
        bend[ends] += np.sqrt(across) * (readings.variance[ends] <= 0) / radius
    return bend


def _weak_places(batch: Batch, forecasts: Forecasts, swing: Floats, fall: Floats, radius: float) -> Floats:
    """[quantity, lane]: how strained each voltage, reactive output and flow is by errors of its own; 1 is telling.

    `fall` is by bus, at the deficit's stress point. What follows the total or the main transfer is left to those.
    """
    readings, states, admittance = batch.readings, batch.states, _admittance(batch)
    variance, strain = np.maximum(readings.variance, 0.0), np.zeros(readings.value.shape)
    reach, branches = radius * np.sqrt(variance), slice(len(swing))
    voltages, reactive = slice(readings.voltages, readings.reactive), slice(readings.reactive, readings.active)
    angle = readings.value[branches] / admittance
    strain[branches] = np.maximum(swing / _TELLING_ANGLE, (angle + swing) * (swing > 0) / _WIDE_ANGLE)
    strain[voltages] = reach[voltages] / _TELLING_FALL
    strain[reactive] = (
        fall / _TELLING_FALL * (states.q_max - states.q_bus < _OWN_CURVATURE * reach[reactive]) * states.holding
    )
    is_followed = (forecasts.changes**2).max(axis=0) > _FOLLOWED * variance
    return np.where(is_followed, -strain, strain)


def _admittance(batch: Batch) -> Floats:
    return np.asarray(np.hypot(batch.model.admittance[:, 2], batch.model.admittance[:, 3])[:, None])
