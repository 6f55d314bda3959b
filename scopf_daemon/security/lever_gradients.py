"""How a quantity, and its deviation, follow the levers.

With y the quantity's gradient by the injections, an error of source m moves it by s_m = y . u_m - t_m r. Here u_m is
the source's direction, t_m the active part of that, and r the effect of the response to one unit of surplus: the
units' and the converters' shares, times y at their buses. A share changes r alone, and a power ratio changes one s_m.
"""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.powerflow.deviations import Sources
from scopf_daemon.powerflow.model import LINK_SHARE, P_SET, PARTICIPATION, SLACK
from scopf_daemon.security.error_space import covariance_with, presence
from scopf_daemon.security.operating_point import OperatingPoint

Weights = tuple[Indices, Indices, Floats]  # lane, quantity, weight: what `Batch.differentiate` was given


@dataclass(frozen=True, eq=False)
class LeverGradients:
    """By lane."""

    of_value: Floats  # [lane, lever]
    of_response: Floats  # [lane, share]: of r, by the units' and the links' shares
    by_reactive: Floats  # [lane, ratio]: the quantity by reactive injection at that source
    with_total: Floats  # its covariance with the errors' total
    with_source: Floats  # [lane, ratio]: and with that source's error

    @property
    def of_variance(self) -> Floats:
        slopes = np.hstack([-2 * self.with_total[:, None] * self.of_response, 2 * self.with_source * self.by_reactive])
        return np.pad(slopes, ((0, 0), (0, self.of_value.shape[1] - slopes.shape[1])))


def lever_gradients(point: OperatingPoint, batch: Batch, lanes: Indices, weights: Weights) -> LeverGradients:
    """After `Batch.differentiate`."""
    levers, states, unit = point.prepared.levers, batch.states, batch.model.unit
    y, direct, by_output, by_shares = _by_outputs(batch, lanes, weights)
    on, share = states.unit_on[:, lanes], states.share[:, lanes]

    is_exhausted = (states.saturated[:, lanes] * share).any(axis=0)
    free = on * np.where(is_exhausted, 1.0, 1 - states.saturated[:, lanes])
    by_share = (free * (by_output - by_shares) / (unit[:, PARTICIPATION] @ free))[levers.unit]
    moved = ((states.p_unit[:, lanes] - unit[:, P_SET, None]) * free).sum(axis=0) * ~is_exhausted
    moved -= states.totals[SLACK, lanes] * batch.model.losses_at_reference
    by_link_share = by_output[levers.ends[:, 0]] - by_output[levers.ends[:, 1]]
    by_reactive = y[2 * levers.source_bus + 1] * states.live[levers.source_bus][:, lanes]
    power = np.array([source.p for source in levers.sources])[:, None]
    of_value = np.vstack(
        [by_share * moved, 0 * by_link_share, by_reactive * power, _by_shift(point, batch, lanes, y, direct)]
    )

    with_total, with_source = np.zeros(len(lanes)), np.zeros(by_reactive.shape)
    if (sources := point.sources) is not None:
        active = sources.direction[0::2, None] * presence(sources, batch)[:, lanes]
        covariance = covariance_with(sources, source_effects(sources, batch, lanes, weights))
        with_total, with_source = (
            (active * covariance).sum(axis=0),
            covariance[levers.error] * (levers.error >= 0)[:, None],
        )
    return LeverGradients(of_value.T, np.vstack([by_share, by_link_share]).T, by_reactive.T, with_total, with_source.T)


def source_effects(sources: Sources, batch: Batch, lanes: Indices, weights: Weights) -> Floats:
    """[source, lane]: s_m, after `Batch.differentiate`."""
    (y, direct, by_output, by_shares), reserve = _by_outputs(batch, lanes, weights), batch.readings.reserve
    response = by_shares + batch.model.unit[:, LINK_SHARE] @ by_output + direct[reserve] - direct[reserve + 1]
    active, reactive = (sources.direction[side::2, None] * presence(sources, batch)[:, lanes] for side in range(2))
    return np.asarray(active * (y[2 * sources.bus] - response) + reactive * y[2 * sources.bus + 1])


def _by_outputs(batch: Batch, lanes: Indices, weights: Weights) -> tuple[Floats, Floats, Floats, Floats]:
    """The gradient by the injections, by the quantities, by each unit's output, and by the shares' sum of those."""
    states, readings = batch.states, batch.readings
    direct = np.zeros(readings.value.shape)
    np.add.at(direct, weights[1::-1], weights[2])
    y, direct = batch.gradients.by_injection[:, lanes], direct[:, lanes]
    by_output = (y[2 * batch.model.unit_bus] + direct[readings.active : readings.reserve]) * states.unit_on[:, lanes]
    return y, direct, by_output, (states.share[:, lanes] * by_output).sum(axis=0)


def _by_shift(point: OperatingPoint, batch: Batch, lanes: Indices, y: Floats, direct: Floats) -> Floats:
    """A shift turns the mutual term of the power into each end, as a change of the angle across the branch would."""
    branches, at = point.prepared.network.branches, point.prepared.levers.branch
    voltage, total = batch.states.voltage, np.zeros((len(at), len(lanes)))
    for end, sign in ((at, -1.0), (at + len(branches), 1.0)):
        near, far = (
            voltage[2 * bus][:, lanes] + 1j * voltage[2 * bus + 1][:, lanes]
            for bus in (branches.near_bus[end], branches.far_bus[end])
        )
        drawn, bus = 1j * near * (branches.end_admittances[1][end, None] * far).conj(), branches.near_bus[end]
        by_angle = direct[end] * batch.readings.flow_slope[3 * end][:, lanes]
        total += sign * (by_angle - y[2 * bus] * drawn.real - y[2 * bus + 1] * drawn.imag)
    return np.asarray(total * batch.states.branch_on[at][:, lanes])
