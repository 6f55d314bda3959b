"""The highest risk of any distribution with the errors' covariance, along a pair's lines.

Such a distribution can put the probability 1 / (1 + t^2) at t standard deviations, and no more.
"""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS
from scopf_daemon.risk.weighting import POWER
from scopf_daemon.security.nonlinear.lines import Targets, find_lines
from scopf_daemon.security.nonlinear.scenarios import SolvedStates
from scopf_daemon.security.pairs import TAIL_POINTS, Pairs, TailPoints

_POINTS, _NEAREST = 24, 0.5


def raise_to_worst_case(
    states: SolvedStates, targets: Targets, pairs: Pairs, target: Indices, scale: Floats, allowed: Floats
) -> tuple[Pairs, TailPoints]:
    """The linearised pairs, wherever the real response is worse. Each rises as its target does, times `scale`."""
    limits, terms = states.family.limits, states.family.terms
    power, points = POWER[limits.weighting], np.geomspace(_NEAREST, states.family.radius, _POINTS)
    if not power:  # the margin is the excess at the one distance that has the budget's probability
        points = np.unique(np.r_[points, np.sqrt(np.maximum(1 / np.unique(allowed)[:_POINTS] - 1, 1e-6))])
    traced, chance = find_lines(states, targets, points), np.tile(1 / (1 + points**2), 2)
    rise = np.where((traced.which >= 0)[:, :, None], traced.rise[traced.which], np.nan).reshape(len(targets), -1)
    rise = np.nan_to_num(rise, nan=-np.inf)[target] * scale[:, None]
    over = np.maximum(pairs.excess[:, None] - NEGLIGIBLE_EXCESS + rise, 0.0)
    moments = [(chance * (over > 0) * over**k).max(axis=1) for k in range(3)]
    ratio = allowed[:, None] / chance
    margins = rise - ratio ** (1 / power) if power else np.where(ratio <= 1 + 1e-9, rise, -np.inf)
    is_worse = margins.max(axis=1) > pairs.margin
    raised = replace(
        pairs,
        risk=np.maximum(pairs.risk, moments[power] * terms.scale[pairs.limit] ** power),
        probability=np.maximum(pairs.probability, moments[0]),
        mean_violation=np.maximum(pairs.mean_violation, moments[1]),
        margin=np.where(is_worse, margins.max(axis=1), pairs.margin),
        tail=np.where(is_worse, np.arange(len(pairs)), pairs.tail),
    )
    which, point = np.divmod(margins.argmax(axis=1), len(points))
    columns = (points[point], 0.0 * point, targets.quantity[target], targets.sign[target])
    directions = np.repeat(
        traced.lines.direction[traced.which[target, which], None].astype(np.float32), TAIL_POINTS, axis=1
    )
    return raised, TailPoints(directions, *(np.repeat(column[:, None], TAIL_POINTS, axis=1) for column in columns))
