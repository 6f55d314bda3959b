"""How a true risk follows the set points: the mean of exact gradients at the errors where it arises.

Buses switch and units saturate at some of those errors and not at others, so the mean has no jump where one does.
"""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.lanes import LANES
from scopf_daemon.powerflow.model import ERROR
from scopf_daemon.powerflow.scenarios import Responses, Scenarios
from scopf_daemon.security.lever_gradients import Weights, lever_gradients, source_effects
from scopf_daemon.security.linearization import Linearization, Terms, by_controls, new_linearization
from scopf_daemon.security.nonlinear.scenarios import SolvedStates
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pairs import INTACT_STATE, TAIL_POINTS, Pairs, TailPoints
from scopf_daemon.security.smooth_switching import across_plateaus, regaining_slopes

_HALF_THE_POINTS = (1, 3, 4, 6)


def errors_at(point: OperatingPoint, points: TailPoints) -> Floats:
    """[row, point, source]"""
    assert point.space is not None
    sample = point.space.sample(TAIL_POINTS)
    direction = points.direction.astype(np.float64)
    along = points.position - points.spread * (direction * sample).sum(axis=2)
    return point.space.errors(along[:, :, None] * direction + points.spread[:, :, None] * sample)


def linearize_tails(
    point: OperatingPoint, terms: Terms, points: TailPoints, out: Linearization, smoothing: float = 0.0
) -> Flags:
    """Fill the rows of these terms, one for each row of the points. They are all intact, or all after an outage.

    Returns which of them are known: those with a solution at any of their points.
    """
    prepared, family = point.prepared, point.family(terms.contingency[0] == INTACT_STATE)
    limits, states = prepared.limits, SolvedStates(family, np.unique(terms.contingency), for_lines=False)
    # Pairs that share their lines differ in their quantity, but collapse has its runaway in the points.
    is_collapse = (terms.limit == limits.collapse)[:, None]
    quantity = np.where(is_collapse, points.quantity, limits.quantity[terms.limit, None]).ravel()
    errors, count = errors_at(point, points).reshape(len(quantity), -1), len(quantity)
    origin, own = np.repeat(states.rows_of(terms.contingency), TAIL_POINTS), np.arange(count)[:, None]
    scenarios = Scenarios(origin, quantity, errors, own, np.ones((count, 1)), np.zeros(count))
    responses, is_known = Responses(np.zeros(count), quantity.copy(), np.zeros((0, 0))), np.zeros(len(terms), bool)
    buses = prepared.layout.unit_buses

    def work(batch: Batch, first: int, stop: int) -> None:
        for head in range(first, stop, LANES):
            at = head // TAIL_POINTS
            batch.solve_scenarios(family.space.sources, states.origins, scenarios, head, head + LANES, responses)
            if not len(lanes := np.flatnonzero(batch.solved & (points.factor[at] != 0))):
                continue
            weights = lanes, quantity[head + lanes], terms.weight[at] * points.factor[at, lanes] / len(lanes)
            regaining = regaining_slopes(batch, buses, smoothing) if smoothing else None
            batch.linearize()
            y, row = batch.differentiate(*weights).by_injection[:, lanes].sum(axis=1), terms.row[at]
            by_control = by_controls(point, batch, lanes, weights)[0]
            if regaining is not None:
                by_control[:, prepared.layout.of_buses] += across_plateaus(batch, buses, lanes, regaining)
            _add_moving_errors(point, batch, weights, errors[head + lanes].T, by_control)
            out.by_control[row], out.by_reactive[row] = by_control.sum(axis=0), y[2 * buses + 1]
            if terms.contingency[at] != INTACT_STATE:
                bus = np.repeat(point.stand_ins[0][terms.contingency[at]], 2)
                out.by_stand_in[row] = y[2 * bus + np.arange(len(bus)) % 2] * batch.states.live[bus, 0]
            end = min(quantity[head], batch.readings.voltages - 1)
            out.flow_slope[row] = batch.readings.flow_slope[3 * end : 3 * end + 3, lanes].mean(axis=1)
            is_known[at] = np.isfinite(out.by_control[row]).all()

    family.workers.share_out(work, count, LANES, in_one_kernel=False)
    return is_known


def margin_slopes(point: OperatingPoint, pairs: Pairs) -> Floats:
    """[pair, control]: how the margins of these traced limits of the intact grid follow the set points.

    That is the gradient in the tail, from half the points, less the one at the forecast, which takes the others' place.
    """
    terms = Terms(np.arange(len(pairs)), pairs.contingency, pairs.limit, np.ones(len(pairs)))
    out, points = new_linearization(point, len(terms), len(terms)), point.intact_tail_points.take(pairs.tail)
    in_tail = np.isin(np.arange(TAIL_POINTS), _HALF_THE_POINTS)
    position, factor = points.position * in_tail, points.factor * np.where(in_tail, 2.0, -2.0)
    if len(pairs):
        linearize_tails(point, terms, replace(points, position=position, spread=0 * position, factor=factor), out)
    return np.nan_to_num(out.by_control)


def _add_moving_errors(
    point: OperatingPoint, batch: Batch, weights: Weights, errors: Floats, by_control: Floats
) -> None:
    """Curtailing a unit shrinks its error, a link takes its share of the total, and a ratio turns a source's."""
    prepared, lanes, whole = point.prepared, weights[0], point.prepared.sources
    assert whole is not None
    fed: Indices = np.flatnonzero(whole.unit >= 0)
    if len(fed):
        available = np.maximum(prepared.network.generators.p_max[whole.unit[fed], None], 1e-9)
        np.add.at(
            by_control.T, whole.unit[fed], (source_effects(whole, batch, lanes, weights) * errors)[fed] / available
        )
    if (levers := prepared.levers).ratio.stop > levers.share.stop:
        found, by_lever = lever_gradients(point, batch, lanes, weights), by_control[:, prepared.layout.of_buses.stop :]
        by_lever[:, levers.link_share] -= (
            found.of_response[:, levers.link_share] * batch.states.totals[ERROR, lanes, None]
        )
        by_lever[:, levers.ratio] += found.by_reactive * (errors[levers.error] * (levers.error >= 0)[:, None]).T
