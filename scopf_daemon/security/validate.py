"""Predicted risks against full AC power flows at sampled forecast errors.

Each pair is tested against `_TOLERANCE` times its budget. The tests hold for any distribution of the excess and any
number of draws, and `_CHANCE_OF_ERROR` is shared among all of them.
"""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, betaincinv, gammaincinv, logsumexp

from scopf_daemon.grid.arrays import Flags, Floats, Indices, positions, rank_within, scatter
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import COLLAPSE, KINDS, NEGLIGIBLE_EXCESS
from scopf_daemon.risk.weighting import weigh
from scopf_daemon.security.areas import Area, split
from scopf_daemon.security.close_up import CloseUp
from scopf_daemon.security.draws import DrawnState, Excesses
from scopf_daemon.security.monitor import SILENT, Monitor
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import Estimate, SampledPair, SampledState, Validation
from scopf_daemon.security.spread import spread
from scopf_daemon.security.sweep import sweep_contingencies
from scopf_daemon.security.workers import DIVERGED, NOT_EVALUATED, SOLVED, Plan

_CRITICAL_CONTINGENCIES = 20
_WORTH_NAMING = 0.05  # of the budget, predicted or found
_TOLERANCE = 1.2  # times the budget
_CHANCE_OF_ERROR = 0.05  # that any pair within the tolerance is rejected
_DRAWS_AT_ONCE, _STATES_AT_ONCE = 2048, 32  # these bound the memory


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
    states = [state for area in areas for state in _states(area, dispatch, contingencies, monitor)]
    tested = sum(state.test_count for state in states)
    tallies = list(_sample(problem.errors, states, draws, seed, tested, monitor))
    by_state: dict[str, list[_Tally]] = {}
    for tally in tallies:
        by_state.setdefault(tally.id, []).append(tally)

    def any_violation(among: Iterable[_Tally]) -> Estimate:
        return _proportion(int(np.unpackbits(np.bitwise_or.reduce([one.violated for one in among])).sum()), draws)

    pairs = [pair for tally in tallies for pair in tally.pairs]
    probability, *sizes = np.max([one.worst for one in tallies], axis=0).tolist()
    is_refuted, is_whole = any(pair.is_over_budget for pair in pairs), not any(one.unevaluated for one in tallies)
    return Validation(
        worst_violation_probability=probability,
        expected_violation=dict(zip(KINDS, sizes, strict=True)),
        draws=draws,
        seed=seed,
        weighting=problem.risk.weighting,
        verdict="refuted" if is_refuted else "passed" if is_whole else "incomplete",
        tested_pairs=tested,
        tolerance=_TOLERANCE,
        confidence=1 - _CHANCE_OF_ERROR,
        joint_violation_probability=any_violation(tallies),
        states=tuple(
            SampledState(
                id_, max(one.diverged for one in parts), any_violation(parts), max(one.unevaluated for one in parts)
            )
            for id_, parts in by_state.items()
        ),
        pairs=tuple(sorted(pairs, key=lambda pair: -pair.empirical_risk.value / pair.budget)),
    )


class _State(NamedTuple):
    """The intact grid or a contingency, in one synchronous area."""

    point: OperatingPoint
    contingency: int | None
    sources: Indices  # the area's, among the whole grid's errors

    @property
    def number(self) -> int:
        return INTACT_STATE if self.contingency is None else self.contingency

    @property
    def test_count(self) -> int:
        """Collapse and every limit, exceeded in the sample or not. Each end of a branch has a test of its own."""
        limits = self.point.prepared.limits
        return 1 + int(np.isfinite((limits.intact if self.contingency is None else limits.outage).bound).sum())

    @property
    def collapse_budget(self) -> float:
        prepared = self.point.prepared
        return float(prepared.budget(np.array([self.number]), np.array([prepared.limits.collapse]))[0])


@dataclass(frozen=True, eq=False)
class _Tally:
    """What is kept of a state once it is sampled."""

    id: str
    diverged: int
    unevaluated: int
    violated: NDArray[np.uint8]  # a bit for each draw
    worst: Floats  # the highest violation probability, then the highest expected violation of each kind
    pairs: list[SampledPair]


def _states(area: Area, whole: Dispatch, contingencies: Sequence[str] | None, monitor: Monitor) -> list[_State]:
    prepared = Prepared(area.problem)
    balanced = prepared.balance(area.part_of(whole))
    if balanced is None:
        raise InputError(f"{prepared.network.name}: the intact grid has no power flow solution at these set points")
    point, own = OperatingPoint(prepared, balanced), area.problem.contingencies
    chosen = _critical(point, monitor) if contingencies is None else positions(contingencies, own)
    return [_State(point, contingency, area.errors) for contingency in (None, *chosen[chosen >= 0].tolist())]


def _critical(point: OperatingPoint, monitor: Monitor) -> Indices:
    sweep = sweep_contingencies(point, monitor)
    use = np.where(sweep.outcome == SOLVED, 0.0, np.inf)
    pairs = sweep.pairs
    np.maximum.at(use, pairs.contingency, pairs.risk / point.prepared.outage_budget(pairs.contingency, pairs.limit))
    worst = np.argsort(-use, kind="stable")[:_CRITICAL_CONTINGENCIES]
    return worst[use[worst] > _WORTH_NAMING]


def _sample(
    model: ErrorModel, states: Sequence[_State], draws: int, seed: int, tested: int, monitor: Monitor
) -> Iterator[_Tally]:
    """Each group of states draws the errors again from the seed, so they are the same in every state."""
    done = 0
    for start in range(0, len(states), _STATES_AT_ONCE):
        group, random = states[start : start + _STATES_AT_ONCE], np.random.default_rng(seed)
        samplers = [_Sampler(state, draws) for state in group]
        for first in range(0, draws, _DRAWS_AT_ONCE):
            random_state = pickle.dumps(random)
            errors = model.sample(random, min(_DRAWS_AT_ONCE, draws - first))
            for state, sampler in zip(group, samplers, strict=True):
                sampler.sample(first, errors[state.sources], random_state, monitor)
                done += errors.shape[1]
                monitor.on_progress("draws", done, draws * len(states))
        yield from (sampler.tally(tested) for sampler in samplers)


def _predict(state: _State) -> tuple[Floats, float]:
    """The risk of each limit, and the probability of collapse, by the study's model."""
    limits, close_up = state.point.prepared.limits, CloseUp(state.point, state.number)
    risk = scatter(close_up.pairs.risk, close_up.pairs.limit, len(limits))
    return risk, float(risk[limits.collapse]) if close_up.is_solved else 1.0


class _Sampler:
    """The running sums of one state. Means are over all draws, and one with no solution exceeds no limit."""

    def __init__(self, state: _State, draws: int) -> None:
        self._state, self._limits, self._draws = state, state.point.prepared.limits, draws
        self._drawn = DrawnState(state.point, state.contingency)
        self._terms = self._drawn.terms
        self._sums = np.zeros((4, len(self._limits)))  # of the count, the weighted excess, its square, and the excess
        self._largest = np.zeros(len(self._limits))  # weighted excess
        self._bets = _Bets(_TOLERANCE * self._terms.budget, draws)
        self._violated: Flags = np.zeros(draws, bool)
        self._diverged = self._unevaluated = 0
        self._is_certain = state.point.sources is None  # every draw is then the same, and the sample is exact

    def sample(self, first: int, errors: Floats, random_state: bytes, monitor: Monitor) -> None:
        recipe = partial(_plan_elsewhere, self._state.contingency, random_state, errors.shape[1])
        outcome, found = spread(self._state.point, self._drawn.plan(errors), recipe, monitor)
        self._violated[first + np.flatnonzero(outcome != SOLVED)] = True
        self._diverged += int((outcome == DIVERGED).sum())
        self._unevaluated += int((outcome == NOT_EVALUATED).sum())
        if not found:
            return
        draw, limit, excess = map(np.concatenate, zip(*found, strict=True))
        self._violated[first + draw] = True
        excess -= NEGLIGIBLE_EXCESS
        weighted = weigh(excess * self._terms.scale[limit], self._limits.weighting)
        addends = (*(weighted**power for power in range(3)), excess * self._terms.unit[limit])
        self._sums += [np.bincount(limit, addend, len(self._limits)) for addend in addends]
        if self._limits.weighting != "probability":
            np.maximum.at(self._largest, limit, weighted)
            self._bets.add(limit, weighted)

    def tally(self, tested: int) -> _Tally:
        hits, size = self._sums[0], self._sums[3] / self._draws
        probability = (max(hits.max(), self._diverged) + self._unevaluated) / self._draws
        sizes = (size[self._limits.kind == kind].max(initial=0) for kind in range(len(KINDS)))
        worst, pairs = np.array([probability, *sizes]), list(self._pairs(tested))
        return _Tally(self._drawn.id, self._diverged, self._unevaluated, np.packbits(self._violated), worst, pairs)

    def _pairs(self, tested: int) -> Iterator[SampledPair]:
        """A branch counts with its worse end."""
        limits, budgets, mean = self._limits, self._terms.budget, self._sums[1] / self._draws
        by_end, predicted_collapse = _predict(self._state)
        predicted = np.zeros(len(limits))
        np.maximum.at(predicted, limits.twin, by_end)
        predicted = predicted[limits.twin]

        def pair(
            limit: str, name: str, budget: float, expected: float, risk: Estimate, probability: Estimate, chance: float
        ) -> SampledPair:
            if self._is_certain:
                chance = float(risk.value <= _TOLERANCE * budget)
            p_value = min(chance * tested, 1.0)
            figures = (budget, expected, risk, probability, p_value, p_value < _CHANCE_OF_ERROR)
            return SampledPair(self._drawn.id, limit, name, *figures)

        budget = self._state.collapse_budget
        if self._diverged or predicted_collapse > _WORTH_NAMING * budget:
            risk = _proportion(self._diverged, self._draws, self._unevaluated)
            chance = _binomial_tail(self._diverged, self._draws, _TOLERANCE * budget)
            yield pair(COLLAPSE, "voltage collapse", budget, predicted_collapse, risk, risk, chance)
        is_named = (rank_within(limits.twin, mean) == 0) & (np.maximum(mean, predicted) > _WORTH_NAMING * budgets)
        for at in np.flatnonzero(is_named & np.isfinite(self._terms.bound)).tolist():
            hits, budget, expected = int(self._sums[0, at]), float(budgets[at]), float(predicted[at])
            probability = _proportion(hits, self._draws, self._unevaluated)
            if limits.weighting == "probability":
                risk, chance = probability, _binomial_tail(hits, self._draws, _TOLERANCE * budget)
            else:
                risk, chance = self._weighted_risk(at, expected), self._bets.chance(at)
            yield pair(limits.id(at), limits.name(at), budget, expected, risk, probability, chance)

    def _weighted_risk(self, limit: int, predicted: float) -> Estimate:
        """With a gamma interval, which is skewed as the mean of a few hits is. Its top allows for one more hit."""
        hits, total, squares = self._sums[:3, limit].tolist()
        mean = total / self._draws
        variance = max(squares / self._draws - mean**2, 0) / (self._draws - 1)
        # A few hits are mostly small ones, so the model has a say in the size of the next.
        one_more = 0.0 if self._is_certain else float(max(self._largest[limit], self._usual_hit[limit])) / self._draws
        high = _gamma_quantile(mean + one_more, variance + one_more**2, 0.975)
        if not hits:  # the linearisation may see no deviation where the prediction sees a risk
            high = max(high, predicted)
        return Estimate(mean, _gamma_quantile(mean, variance, 0.025), np.inf if self._unevaluated else high)

    @cached_property
    def _usual_hit(self) -> Floats:
        """By limit, what an excess of one deviation counts for."""
        size = np.zeros(len(self._limits))
        limit, _, std = self._drawn.linearised()
        size[limit] = weigh(std * self._terms.scale[limit], self._limits.weighting)
        return size


class _Bets:
    """Tests whether means of numbers that are never negative are over their bounds, whatever their distribution.

    A stake s on each draw x multiplies a capital by 1 - s + s x / bound. If the mean is within the bound, the capital
    is expected not to grow, so by Markov's inequality it ends c times as large with a chance of 1 / c at most. The
    best stake depends on how rare the hits are, so the capital is split over a range of stakes.
    """

    _HIGHEST_POWER = 6  # of 2, in the odds s / (1 - s); it suits a limit that nearly every draw exceeds

    def __init__(self, bound: Floats, draws: int) -> None:
        self._bound, self._draws = bound, draws
        self._odds = 2.0 ** np.arange(-int(np.log2(draws)), self._HIGHEST_POWER + 1)
        self._gains = np.zeros((len(bound), len(self._odds)))  # logarithms, over what draws of 0 would leave

    def add(self, at: Indices, hits: Floats) -> None:
        ratio, (rows, row) = hits / self._bound[at], np.unique(at, return_inverse=True)
        for column, odds in enumerate(self._odds):
            self._gains[rows, column] += np.bincount(row, np.log1p(odds * ratio), len(rows))

    def chance(self, at: int) -> float:
        """A p-value for the mean being within its bound."""
        capital = logsumexp(self._gains[at] - self._draws * np.log1p(self._odds)) - np.log(len(self._odds))
        return float(np.exp(-max(capital, 0.0)))


def _plan_elsewhere(contingency: int | None, random_state: bytes, draws: int, point: OperatingPoint) -> Plan[Excesses]:
    """The random generator's state is far smaller than the errors, so another machine draws them again."""
    return DrawnState(point, contingency).plan(_draw_again(point.prepared.problem.errors, random_state, draws))


@lru_cache(maxsize=1)
def _draw_again(model: ErrorModel, random_state: bytes, draws: int) -> Floats:
    return model.sample(pickle.loads(random_state), draws)


def _proportion(hits: int, draws: int, unknown: int = 0) -> Estimate:
    """With the exact (Clopper-Pearson) interval. Its top takes the unknown draws for hits."""
    most = hits + unknown
    low = betaincinv(hits, draws - hits + 1, 0.025) if hits else 0.0
    high = betaincinv(most + 1, draws - most, 0.975) if most < draws else 1.0
    return Estimate(hits / draws, float(low), float(high))


def _binomial_tail(hits: int, draws: int, probability: float) -> float:
    """The chance of at least that many hits."""
    return float(betainc(hits, draws - hits + 1, min(probability, 1.0))) if hits else 1.0


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    if variance <= (1e-6 * mean) ** 2:  # only rounding is left
        return mean
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean
