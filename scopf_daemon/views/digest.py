"""The part of a result that a person reads. Its size does not grow with the grid."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from statistics import NormalDist

from scopf_daemon.grid.omission import caveats
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.causes import divergence_in_words, element_names
from scopf_daemon.security.levels import Level, grade
from scopf_daemon.security.result import INTACT, ContingencyResult, PairResult, Result, Status
from scopf_daemon.views.sentences import breach_sentence, lost_load_sentence, verdict_sentence

MOST_ROWS = 500
_TROUBLES = ("diverged", "not_evaluated", "islanded")  # the worst first
_MUCH_OF_RISK, _MUCH_OF_BUDGET = 0.25, 0.1  # a gap between a risk and its linearisation is told where it is over both


@dataclass(frozen=True, slots=True)
class PairRow:
    contingency: str
    contingency_name: str
    limit: str
    limit_name: str
    kind: str
    is_breach: bool
    budget_use: float
    risk: float
    budget: float
    probability: float | None
    expected_violation: float | None
    excess: float
    std: float
    unit: str
    shadow_price: float | None
    linear_risk: float | None
    is_far_from_linear: bool  # `excess` and `std` then do not explain the risk
    level: Level
    sentence: str
    value: float | None  # at the forecast, in `value_unit`
    limit_value: float | None
    value_unit: str | None


@dataclass(frozen=True, slots=True)
class ShedRow:
    bus: str
    name: str
    mw: float


@dataclass(frozen=True, slots=True)
class Digest:
    valid_at: datetime | None
    status: Status
    level: Level
    sentence: str
    lost_load: str | None  # a sentence on the load that outages would drop
    reason: str | None
    cost: float
    weighting: str
    tails: str
    risk_model: str
    budget_use: dict[str, dict[str, float]]
    expected_violation: dict[str, dict[str, float]]
    breach_count: int
    pairs: list[PairRow]  # the worst breaches, then the binding pairs
    breaches_by_level: dict[str, int]
    outcomes: dict[str, int]
    troubles: list[ContingencyResult]  # those that have no solution, or lose a part of the grid
    why_unsolved: dict[str, str]  # by the ids of those troubles that have no solution
    shed: list[ShedRow]
    notes: tuple[str, ...]
    caveats: list[str]  # what the network file holds and the model does not, where that could hide a violation


def digest(result: Result, valid_at: datetime | None = None) -> Digest:
    names, buses = contingency_names(result.contingencies), {bus.id: bus.name for bus in result.buses}
    prices = {(pair.contingency, pair.limit): pair.shadow_price for pair in result.binding}
    rows = {
        (pair.contingency, pair.limit): pair_row(pair, names, result.tails, True, prices)
        for pair in result.breaches[:MOST_ROWS]
    }
    breached = {(pair.contingency, pair.limit) for pair in result.breaches} if result.binding else set()
    for pair in result.binding[:MOST_ROWS]:
        key = pair.contingency, pair.limit
        rows.setdefault(key, pair_row(pair, names, result.tails, key in breached, prices))
    troubles = sorted(
        (one for one in result.contingencies if one.outcome in _TROUBLES),
        key=lambda one: (_TROUBLES.index(one.outcome), -(one.lost_load_mw or 0)),
    )
    elements = element_names(result)
    return Digest(
        valid_at=valid_at,
        status=result.status,
        level=result.level,
        sentence=verdict_sentence(result),
        lost_load=lost_load_sentence(result),
        reason=result.reason,
        cost=result.cost,
        weighting=result.weighting,
        tails=result.tails,
        risk_model=result.risk_model,
        budget_use=result.budget_use,
        expected_violation=result.expected_violation,
        breach_count=len(result.breaches),
        pairs=list(rows.values()),
        breaches_by_level=dict(Counter(pair.level or grade(pair) for pair in result.breaches)),
        why_unsolved={
            one.id: divergence_in_words(one, elements) for one in troubles[:MOST_ROWS] if one.outcome == "diverged"
        },
        outcomes=dict(Counter(one.outcome for one in result.contingencies)),
        troubles=troubles[:MOST_ROWS],
        shed=[ShedRow(one.bus, buses.get(one.bus, one.bus), one.mw) for one in result.shed],
        notes=result.notes,
        caveats=caveats(result.left_out),
    )


def contingency_names(contingencies: Iterable[ContingencyResult]) -> dict[str, str]:
    return {one.id: one.name for one in contingencies}


def pair_row(
    pair: PairResult,
    names: Mapping[str, str],
    tails: str,
    is_breach: bool,
    prices: Mapping[tuple[str, str], float | None] | None = None,
) -> PairRow:
    return PairRow(
        contingency=pair.contingency,
        contingency_name="intact grid" if pair.contingency == INTACT else names.get(pair.contingency, pair.contingency),
        limit=pair.limit,
        limit_name=pair.limit_name,
        kind=pair.kind,
        is_breach=is_breach,
        budget_use=pair.risk / pair.budget,
        risk=pair.risk,
        budget=pair.budget,
        probability=_probability(pair, tails),
        expected_violation=pair.expected_violation,
        excess=pair.excess,
        std=pair.std,
        unit=pair.unit,
        shadow_price=(prices or {}).get((pair.contingency, pair.limit)),
        linear_risk=pair.linear_risk,
        is_far_from_linear=is_far_from_linear(pair),
        level=(pair.level or grade(pair)) if is_breach else "none",
        sentence=breach_sentence(pair, names),
        value=pair.value,
        limit_value=pair.limit_value,
        value_unit=pair.value_unit,
    )


def is_far_from_linear(pair: PairResult | PairRow) -> bool:
    """Collapse has no linearisation to be far from."""
    if pair.linear_risk is None or pair.kind == COLLAPSE:
        return False
    much = max(_MUCH_OF_RISK * max(pair.risk, pair.linear_risk), _MUCH_OF_BUDGET * pair.budget)
    return abs(pair.risk - pair.linear_risk) > much


def _probability(pair: PairResult, tails: str) -> float | None:
    """Ramps, and results of earlier releases, do not state it."""
    if pair.kind == COLLAPSE:
        return pair.risk
    if pair.probability is not None or math.isnan(pair.excess + pair.std):
        return pair.probability
    if pair.std == 0:
        return float(pair.excess > 0)
    return NormalDist().cdf(pair.excess / pair.std) if tails == "normal" else None
