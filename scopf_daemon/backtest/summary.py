"""The figures by which a replay compares methods."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from scopf_daemon.backtest.record import Cycle
from scopf_daemon.backtest.warnings import Warnings, summarize_warnings
from scopf_daemon.formats.settings import Settings
from scopf_daemon.risk.policy import KINDS
from scopf_daemon.security.limits import UNITS
from scopf_daemon.security.result import INTACT
from scopf_daemon.service.alerts.book import AlertBook
from scopf_daemon.service.alerts.findings import NAMES

_RESAMPLES = 2000
_FEWEST_DAYS = 5


@dataclass(frozen=True)
class Exceedance:
    state: str  # INTACT or "contingency"
    kind: str
    unit: str
    share_of_times: float  # at which some limit was exceeded
    count: int  # of limits exceeded, over all times; the sizes are of these
    mean: float
    percentile_99: float
    worst: float
    total_per_time: float
    share_under_secure_plans: float  # of the times at which the plan had read as secure
    worst_under_secure_plans: float


@dataclass(frozen=True)
class BudgetUse:
    kind: str  # or "all"
    samples: int  # pairs times actuals
    ratio: float  # realised over budgeted
    interval: tuple[float, float] | None  # 95%, from resampling whole days; None where they are too few


@dataclass(frozen=True)
class AlertRate:
    name: str
    per_day: float  # raised, with none acknowledged
    episodes_per_day: float  # times that the first of this name was raised
    share_of_cycles: float  # after which one was open
    share_with_findings: float  # what an alert with no hysteresis would have


@dataclass(frozen=True)
class Summary:
    method: str
    cycles: int
    cycles_without_actuals: int  # their plans were never judged
    statuses: dict[str, int]  # of the plans' first steps
    times: int  # with actuals
    times_without_solution: int  # of the intact grid; these have no cost or excess
    times_with_unsolved_contingencies: int
    values_without_actuals: int  # at those times; their forecasts stood in, which flatters the plans
    mean_cost: float | None  # per hour, at the actuals
    mean_shed_mw: float
    exceedances: list[Exceedance]
    budget_use: list[BudgetUse]
    median_seconds: float
    median_warm_iterations: float | None
    alerts: list[AlertRate]
    # Summaries that were written without these still open.
    times_under_secure_plans: int | None = None  # at which the plan had read as secure
    times_unsolved_under_secure_plans: int | None = None  # of those: an outage, or the intact grid, had no solution
    share_unsolved_under_secure_plans: float | None = None  # None where no plan had read as secure
    percentile_99_seconds: float | None = None  # of a cycle
    warnings: Warnings | None = None


def summarize_replay(method: str, cycles: Sequence[Cycle], settings: Settings) -> Summary:
    outcomes = [outcome for cycle in cycles for outcome in cycle.outcomes]
    costs = [outcome.cost for outcome in outcomes if outcome.cost is not None]
    exceedances = [
        found for state in (INTACT, "contingency") for kind in KINDS if (found := _exceedance(state, kind, cycles))
    ]
    warm = [cycle.iterations for cycle in cycles if cycle.warm]
    trusted = [outcome for cycle in cycles if cycle.status == "secure" for outcome in cycle.outcomes]
    unsolved = sum(outcome.unsolved > 0 or outcome.cost is None for outcome in trusted)
    return Summary(
        method=method,
        cycles=len(cycles),
        cycles_without_actuals=sum(not cycle.outcomes for cycle in cycles),
        statuses=dict(Counter(cycle.status for cycle in cycles)),
        times=len(outcomes),
        times_without_solution=len(outcomes) - len(costs),
        times_with_unsolved_contingencies=sum(outcome.unsolved > 0 for outcome in outcomes),
        values_without_actuals=sum(cycle.values_without_actuals for cycle in cycles),
        mean_cost=float(np.mean(costs)) if costs else None,
        mean_shed_mw=float(np.mean([cycle.shed_mw for cycle in cycles])),
        exceedances=exceedances,
        budget_use=[use for kind in ("all", *KINDS) if (use := _budget_use(kind, cycles))],
        median_seconds=float(np.median([cycle.seconds for cycle in cycles])),
        percentile_99_seconds=float(np.quantile([cycle.seconds for cycle in cycles], 0.99)),
        median_warm_iterations=float(np.median(warm)) if warm else None,
        alerts=_alert_rates(cycles, settings),
        warnings=summarize_warnings(cycles),
        times_under_secure_plans=len(trusted),
        times_unsolved_under_secure_plans=unsolved,
        share_unsolved_under_secure_plans=unsolved / len(trusted) if trusted else None,
    )


def _alert_rates(cycles: Sequence[Cycle], settings: Settings) -> list[AlertRate]:
    book, days = AlertBook(), len(cycles) * settings.horizon.interval / timedelta(days=1)
    raised, episodes, open_, found = (Counter[str]() for _ in range(4))
    for cycle in cycles:
        before = {name for name, _ in book.open}
        news = book.update(cycle.observation, settings.alerts, cycle.valid_at).news
        raised.update(alert.finding.name for alert in news if alert.state == "firing")
        open_.update(after := {name for name, _ in book.open})
        episodes.update(after - before)
        found.update({finding.name for finding in cycle.observation.findings})
    return [
        AlertRate(
            name, raised[name] / days, episodes[name] / days, open_[name] / len(cycles), found[name] / len(cycles)
        )
        for name in NAMES
        if found[name]
    ]


def _exceedance(state: str, kind: str, cycles: Sequence[Cycle]) -> Exceedance | None:
    solved = [(cycle, outcome) for cycle in cycles for outcome in cycle.outcomes if outcome.cost is not None]
    by_time = [outcome.excess.get(f"{state} {kind}", []) for _, outcome in solved]
    if not any(by_time):
        return None
    sizes, worst = np.concatenate(by_time), np.array([max(found, default=np.nan) for found in by_time])
    trusted = worst[[cycle.status == "secure" for cycle, _ in solved]]
    return Exceedance(
        state,
        kind,
        UNITS[KINDS.index(kind)],
        share_of_times=float(np.isfinite(worst).mean()),
        count=len(sizes),
        mean=float(sizes.mean()),
        percentile_99=float(np.quantile(sizes, 0.99)),
        worst=float(sizes.max()),
        total_per_time=float(sizes.sum() / len(solved)),
        share_under_secure_plans=float(np.isfinite(trusted).sum() / max(len(trusted), 1)),
        worst_under_secure_plans=float(np.nanmax(trusted, initial=0.0)),
    )


def _budget_use(kind: str, cycles: Sequence[Cycle]) -> BudgetUse | None:
    days = {day: np.zeros(2) for day in sorted({cycle.valid_at.date() for cycle in cycles})}
    for cycle in cycles:
        for outcome in cycle.outcomes:
            for name, sums in outcome.budget_use.items():
                days[cycle.valid_at.date()] += np.multiply(sums, kind in ("all", name))
    counts, use = np.array(list(days.values())).T
    if not counts.any():
        return None
    drawn = np.random.default_rng(0).integers(len(days), size=(_RESAMPLES, len(days)))
    low, high = np.quantile(use[drawn].sum(axis=1) / np.maximum(counts[drawn].sum(axis=1), 1), [0.025, 0.975])
    interval = (float(low), float(high)) if np.count_nonzero(counts) >= _FEWEST_DAYS else None
    return BudgetUse(kind, int(counts.sum()), float(use.sum() / counts.sum()), interval)
