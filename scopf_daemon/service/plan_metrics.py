"""Metrics of the latest run. They are worked out at each scrape, so that all come from one run, and go stale with it.

A risk that is not known is +Inf. NaN would look safe: in PromQL `NaN > 1` is false, and `max` passes over it.
The linear model does not assess collapse, so under it that kind has no series: 0 would claim safety, +Inf would alert
for ever, and NaN would spoil every sum over the kinds.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from scopf_daemon.formats.study import Study
from scopf_daemon.risk.policy import KINDS, kinds_under
from scopf_daemon.security.levels import LEVELS, reaches, worst_level
from scopf_daemon.security.result import INTACT, Result
from scopf_daemon.service.board import Board
from scopf_daemon.service.run import Run

OUTCOMES = ("solved", "islanded", "not_evaluated", "diverged")  # best first
STATES = (INTACT, "contingency")
_UNITS = dict(zip(KINDS, ("percent_of_rating", "percent_of_nominal", "MW", "MVAr"), strict=True))


class PlanMetrics(Collector):
    def __init__(self, board: Board, study: Callable[[], Study]) -> None:
        self._board = board
        self._study = study

    def collect(self) -> Iterator[Metric]:
        run = self._board.latest()
        plans = {plan: [step.result for step in run.plans[plan]] if run else [] for plan in ("standing", "recommended")}
        models = {result.risk_model for results in plans.values() for result in results}
        yield from _risks(plans, kinds_under(self._study().settings.risk.model, *models))
        yield from _levels(run, plans)
        yield from _costs(run, plans)
        yield self._contingencies(run)
        yield GaugeMetricFamily(
            "scopf_run_superseded",
            "1 if the grid has been reported otherwise since the latest run.",
            bool(run and run.superseded),
        )
        yield GaugeMetricFamily(
            "scopf_standing_plan_measured",
            "1 if the standing plan is measured, 0 if it is assumed.",
            bool(run and run.standing_basis == "measured"),
        )
        critical_pairs = max((result.statistics.critical_pairs for result in plans["recommended"]), default=0)
        yield GaugeMetricFamily("scopf_critical_pairs", "Pairs in the largest step's programme.", critical_pairs)

    def _contingencies(self, run: Run | None) -> Metric:
        worst: dict[str, str] = {}
        for step in run.steps if run and not run.stale else ():
            for case in step.result.contingencies:
                worst[case.id] = max(worst.get(case.id, "solved"), case.outcome, key=OUTCOMES.index)
        outcomes = list(worst.values())
        if not run or run.stale:
            outcomes = ["not_evaluated"] * len(self._study().problem().contingencies)
        family = GaugeMetricFamily(
            "scopf_contingencies", "Contingencies by their worst outcome in the recommended plan.", labels=["outcome"]
        )
        for outcome in OUTCOMES:
            family.add_metric([outcome], outcomes.count(outcome))
        return family


def _risks(plans: dict[str, list[Result]], kinds: Sequence[str]) -> Iterator[Metric]:
    def family(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(name, meaning, labels=["plan", *labels])

    secure = family("scopf_plan_secure", "1 if the plan is known to be secure.")
    use = family("scopf_risk_budget_use_ratio", "The worst pair's risk over its budget.", "kind", "state")
    size = family("scopf_expected_violation", "The largest expected violation of a limit.", "kind", "state", "unit")
    breaches = family("scopf_risk_breaches", "Pairs over their risk budget.", "kind")
    for plan, results in plans.items():
        secure.add_metric([plan], {result.status for result in results} == {"secure"})
        known = {state: _is_known(results, state) for state in STATES}
        uses, sizes = [one.budget_use for one in results], [one.expected_violation for one in results]
        for kind, state in product(KINDS, STATES):
            size.add_metric([plan, kind, state, _UNITS[kind]], _worst(sizes, kind, state) if known[state] else math.inf)
        for kind in kinds:
            # A run from before a reload or a restart may be of the other model.
            is_assessed = all(kind in kinds_under(one.risk_model) for one in results)
            for state in STATES:
                worst = _worst(uses, kind, state) if is_assessed and known[state] else math.inf
                use.add_metric([plan, kind, state], worst)
            count = _breach_count(results, kind) if is_assessed and all(known.values()) else math.inf
            breaches.add_metric([plan, kind], count)
    yield from (secure, use, size, breaches)


def _levels(run: Run | None, plans: dict[str, list[Result]]) -> Iterator[Metric]:
    level = GaugeMetricFamily("scopf_plan_level", "1 for the level that the plan is at.", labels=["plan", "level"])
    breaches = GaugeMetricFamily("scopf_level_breaches", "Pairs over their budget, by level.", labels=["plan", "level"])
    for plan, results in plans.items():
        worst = worst_level(result.level for result in results) if results else "unknown"
        for name in LEVELS:
            level.add_metric([plan, name], name == worst)
        for name in ("advisory", "warning", "critical"):
            pairs = {(pair.contingency, pair.limit) for one in results for pair in one.breaches if pair.level == name}
            breaches.add_metric([plan, name], math.inf if worst == "unknown" else len(pairs))
    yield from (level, breaches)
    remedy = run.remedy if run else None
    cures = remedy is not None and not reaches(remedy.outcome.level_after, "warning")
    count = len(remedy.actions) if remedy and cures else math.inf
    yield GaugeMetricFamily("scopf_remedy_actions", "Actions that cure the standing plan; +Inf if none do.", count)


def _costs(run: Run | None, plans: dict[str, list[Result]]) -> Iterator[Metric]:
    cost = GaugeMetricFamily("scopf_cost_per_hour", "Generation cost in the first step.", labels=["plan"])
    for plan, results in plans.items():
        cost.add_metric([plan], results[0].cost if _is_known(results[:1], INTACT) else math.nan)
    yield cost
    price = run.price_of_security if run and not run.stale else None
    meaning = "The first step's cost, less that with no contingencies and no uncertainty."
    yield GaugeMetricFamily("scopf_price_of_security_per_hour", meaning, math.nan if price is None else price)
    steps = plans["recommended"]
    shed = max(sum(shed.mw for shed in one.shed) for one in steps) if _is_known(steps, INTACT) else math.inf
    yield GaugeMetricFamily("scopf_shed_load_mw", "Load that the recommended plan sheds in its worst step.", shed)


def _is_known(results: Sequence[Result], state: str) -> bool:
    if not results or any(result.status == "failed" for result in results):
        return False
    return state == INTACT or all(
        case.outcome in ("solved", "islanded") for result in results for case in result.contingencies
    )


def _worst(tables: Sequence[dict[str, dict[str, float]]], kind: str, state: str) -> float:
    values = [table.get(state, {}).get(kind, 0.0) for table in tables]
    return math.inf if any(map(math.isnan, values)) else max(values)


def _breach_count(results: Sequence[Result], kind: str) -> int:
    return len({(pair.contingency, pair.limit) for result in results for pair in result.breaches if pair.kind == kind})
