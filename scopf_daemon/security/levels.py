"""How serious a breach is, and the order in which breaches are shown."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

from scopf_daemon.risk.policy import COLLAPSE

if TYPE_CHECKING:
    from scopf_daemon.security.result import PairResult

Level = Literal["none", "advisory", "warning", "critical", "unknown"]
LEVELS: tuple[Level, ...] = get_args(Level)  # The worst comes last.

NEGLIGIBLE_SHORTFALL_MW = 1e-3
# What one of each unit counts for, beside a flow 1% over its rating. A probability of collapse counts in percent.
_SIZE_PER_UNIT = {"% of rating": 1.0, "% of nominal": 2.0, "MW": 0.1, "MVAr": 0.1}


@dataclass(frozen=True)
class CriticalThresholds:
    """From these on, a breach is critical."""

    flow_percent: float = 2.0  # over the rating, at the forecast
    voltage_pu: float = 0.01  # outside the band, at the forecast
    collapse_ratio: float = 10.0  # the probability of collapse over its budget


def worst_level(levels: Iterable[Level]) -> Level:
    return max(levels, key=LEVELS.index, default="none")


def reaches(level: Level, threshold: Level) -> bool:
    return LEVELS.index(level) >= LEVELS.index(threshold)


def is_unit_limit(limit: str) -> bool:
    """Return whether this is the id of a limit that a unit's own controller enforces."""
    return limit.partition(":")[0] in ("pmax", "pmin", "qmax", "qmin")


def is_assumed_possible(breach: PairResult) -> bool:
    """Return whether the network was judged with a unit past this limit, as under `constrain`, and not at it too."""
    is_left_past = breach.kind == "reactive" or breach.contingency != "base"
    return is_unit_limit(breach.limit) and is_left_past and breach.excess > 0


def grade(breach: PairResult, thresholds: CriticalThresholds | None = None) -> Level:
    """Return the level of a pair that is over its budget."""
    thresholds, label = thresholds or CriticalThresholds(), breach.limit.partition(":")[0]
    if is_unit_limit(breach.limit):
        return "advisory"
    if breach.kind == COLLAPSE:
        is_critical = breach.risk >= thresholds.collapse_ratio * breach.budget
    elif label == "reserve":
        is_critical = breach.excess > NEGLIGIBLE_SHORTFALL_MW
    else:
        least = {"flow": thresholds.flow_percent, "voltage": 100 * thresholds.voltage_pu}
        is_critical = breach.excess >= least.get(breach.kind, math.inf)
    return "critical" if is_critical else "warning"


def physical_size(pair: PairResult) -> float:
    """Return the mean violation, on a scale on which a flow 1% over its rating is 1."""
    if pair.kind == COLLAPSE:
        return 100 * pair.risk
    size = pair.excess if pair.expected_violation is None else pair.expected_violation
    return math.inf if math.isnan(size) else weighted_size(size, pair.unit)


def weighted_size(size: float, unit: str) -> float:
    return size * _SIZE_PER_UNIT.get(unit, 1.0)


def seriousness(breach: PairResult) -> tuple[int, float]:
    """Return a key that is highest for the worst breach."""
    return LEVELS.index(breach.level or grade(breach)), physical_size(breach)


def worst_first(breaches: Iterable[PairResult]) -> tuple[PairResult, ...]:
    return tuple(sorted(breaches, key=seriousness, reverse=True))
