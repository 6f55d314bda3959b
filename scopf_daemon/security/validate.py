"""Predicted risks against full AC power flows at sampled forecast errors."""

import pickle
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.special import betaincinv

from scopf_daemon.grid.arrays import Flags, Floats, Indices, positions, rank_within
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import KINDS, NEGLIGIBLE_EXCESS
from scopf_daemon.risk.weighting import weigh
from scopf_daemon.security.areas import Area, split
from scopf_daemon.security.draws import DrawnState, Excesses
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Estimate, SampledPair, SampledState, Validation
from scopf_daemon.security.spread import spread
from scopf_daemon.security.sweep import sweep_contingencies
from scopf_daemon.security.workers import SOLVED, Plan

_CRITICAL_CONTINGENCIES = 20
_WORTH_NAMING = 0.05  # of the budget, predicted or found
_NORMAL_QUANTILE = 1.959964  # for 95%, two-sided
_DRAWS_AT_ONCE = 2048  # bounds the memory


def validate(
    problem: Problem,
    dispatch: Dispatch,
    contingencies: Sequence[str] | None,
    draws: int,
    seed: int = 0,
    monitor: Monitor = SILENT,
) -> Validation:
    """Sample the intact grid and these contingencies or, given None, those that use most of a budget."""
    if draws < 2:
        raise InputError(f"draws: at least 2 are needed, not {draws}")
    if unknown := [id_ for id_ in contingencies or () if id_ not in problem.contingencies]:
        raise InputError(f"{unknown[0]} is not a contingency of the study")
    areas = split(problem)
    if len(areas) > 1:  # a cluster draws the errors again, and would know only one area's
        areas = split(replace(problem, cluster=None))
    samplers = {one: area for area in areas for one in _samplers(area, dispatch, contingencies, draws, monitor)}
    random = np.random.default_rng(seed)
    for first in range(0, draws, _DRAWS_AT_ONCE):
        random_state = pickle.dumps(random)
        errors = problem.errors.sample(random, min(_DRAWS_AT_ONCE, draws - first))  # the same in every state
        for sampler, area in samplers.items():
            sampler.sample(first, errors[area.errors], random_state, monitor)
        monitor.on_progress("draws", first + errors.shape[1], draws)
    pairs = [pair for sampler in samplers for pair in sampler.pairs()]
    states = {id_: [one for one in samplers if one.id == id_] for id_ in dict.fromkeys(one.id for one in samplers)}

    def any_violation(among: Iterable[_Sampler]) -> Estimate:
        return _proportion(int(np.any([one.violated for one in among], axis=0).sum()), draws)

    probability, *sizes = np.max([one.worst() for one in samplers], axis=0).tolist()
    return Validation(
        worst_violation_probability=probability,
        expected_violation=dict(zip(KINDS, sizes, strict=True)),
        draws=draws,
        seed=seed,
        weighting=problem.risk.weighting,
        joint_violation_probability=any_violation(samplers),
        states=tuple(
            SampledState(id_, max(one.diverged for one in parts), any_violation(parts)) for id_, parts in states.items()
        ),
        pairs=tuple(sorted(pairs, key=lambda pair: -pair.empirical_risk.value / pair.budget)),
    )


def _samplers(
    area: Area, whole: Dispatch, contingencies: Sequence[str] | None, draws: int, monitor: Monitor
) -> list["_Sampler"]:
    prepared = Prepared(area.problem)
    balanced = prepared.balance(area.part_of(whole))
    if balanced is None:
        raise InputError(f"{prepared.network.name}: the intact grid has no power flow solution at these set points")
    point, own = OperatingPoint(prepared, balanced), area.problem.contingencies
    chosen = _critical(point, monitor) if contingencies is None else positions(contingencies, own)
    return [_Sampler(point, contingency, draws) for contingency in (None, *chosen[chosen >= 0].tolist())]


def _critical(point: OperatingPoint, monitor: Monitor) -> Indices:
    sweep = sweep_contingencies(point, monitor)
    use = np.where(sweep.outcome == SOLVED, 0.0, np.inf)
    pairs = sweep.pairs
    np.maximum.at(use, pairs.contingency, pairs.risk / point.prepared.outage_budget(pairs.contingency, pairs.limit))
    worst = np.argsort(-use, kind="stable")[:_CRITICAL_CONTINGENCIES]
    return worst[use[worst] > _WORTH_NAMING]


class _Sampler:
    """The running sums of one state."""

    def __init__(self, point: OperatingPoint, contingency: int | None, draws: int) -> None:
        self._point, self._contingency, self._limits, self._draws = point, contingency, point.prepared.limits, draws
        self._state = DrawnState(point, contingency)
        self.id, self._terms = self._state.id, self._state.terms
        self._sums = np.zeros((4, len(self._limits)))  # of the count, the weighted excess, its square, and the excess
        self.violated: Flags = np.zeros(draws, bool)
        self.diverged = 0

    def sample(self, first: int, errors: Floats, random_state: bytes, monitor: Monitor) -> None:
        recipe = partial(_plan_elsewhere, self._contingency, random_state, errors.shape[1])
        outcome, found = spread(self._point, self._state.plan(errors), recipe, monitor)
        self.violated[first + np.flatnonzero(outcome != SOLVED)] = True
        self.diverged += int((outcome != SOLVED).sum())
        if not found:
            return
        draw, limit, excess = map(np.concatenate, zip(*found, strict=True))
        self.violated[first + draw] = True
        excess -= NEGLIGIBLE_EXCESS
        weighted = weigh(excess * self._terms.scale[limit], self._limits.weighting)
        addends = (*(weighted**power for power in range(3)), excess * self._terms.unit[limit])
        self._sums += [np.bincount(limit, addend, len(self._limits)) for addend in addends]

    def worst(self) -> Floats:
        """The highest violation probability, then the highest expected violation of each kind."""
        count, *_, size = self._sums / max(self._draws - self.diverged, 1)
        return np.array([count.max(), *(size[self._limits.kind == kind].max(initial=0) for kind in range(len(KINDS)))])

    def pairs(self) -> list[SampledPair]:
        """Means are over the draws that have a solution. A branch counts with its worse end."""
        limits, budget, solved = self._limits, self._terms.budget, self._draws - self.diverged
        if solved < 2:
            return []
        count, mean, square = self._sums[0], *(self._sums[1:3] / solved)
        radius = _NORMAL_QUANTILE * np.sqrt(np.maximum(square - mean**2, 0) / (solved - 1))
        predicted = np.zeros(len(limits))
        limit, excess, std = self._state.linearised()
        np.maximum.at(predicted, limits.twin[limit], limits.risk(self._terms, limit, excess, std))
        predicted = predicted[limits.twin]
        named = (rank_within(limits.twin, mean) == 0) & (np.maximum(mean, predicted) > _WORTH_NAMING * budget)
        pairs = []
        for at in np.flatnonzero(named).tolist():
            probability = _proportion(int(count[at]), solved)
            risk = Estimate(float(mean[at]), float(max(mean[at] - radius[at], 0)), float(mean[at] + radius[at]))
            risk = probability if limits.weighting == "probability" else risk
            names = (self.id, limits.id(at), limits.name(at))
            pairs.append(SampledPair(*names, float(budget[at]), float(predicted[at]), risk, probability))
        return pairs


def _plan_elsewhere(contingency: int | None, random_state: bytes, draws: int, point: OperatingPoint) -> Plan[Excesses]:
    """The random generator's state is far smaller than the errors, so another machine draws them again."""
    return DrawnState(point, contingency).plan(_draw_again(point.prepared.problem.errors, random_state, draws))


@lru_cache(maxsize=1)
def _draw_again(model: ErrorModel, random_state: bytes, draws: int) -> Floats:
    return model.sample(pickle.loads(random_state), draws)


def _proportion(hits: int, draws: int) -> Estimate:
    """With the exact (Clopper-Pearson) interval."""
    low = betaincinv(hits, draws - hits + 1, 0.025) if hits else 0.0
    high = betaincinv(hits + 1, draws - hits, 0.975) if hits < draws else 1.0
    return Estimate(hits / draws, float(low), float(high))
