"""A plan's breaches, with their steps and the names of their contingencies."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from scopf_daemon.security.levels import Level, grade, seriousness
from scopf_daemon.security.result import INTACT, PairResult
from scopf_daemon.service.run import Step


class Breach(NamedTuple):
    valid_at: datetime
    contingency_name: str
    pair: PairResult

    @property
    def budget_use(self) -> float:
        use = self.pair.risk / self.pair.budget
        return math.inf if math.isnan(use) else use

    @property
    def level(self) -> Level:
        return self.pair.level or grade(self.pair)

    def as_row(self) -> dict[str, Any]:
        words = {name: getattr(self.pair, name) for name in ("contingency", "limit", "limit_name", "kind", "unit")}
        figures = {name: known(getattr(self.pair, name)) for name in ("risk", "budget", "excess", "expected_violation")}
        return {
            "valid_at": self.valid_at,
            "contingency_name": self.contingency_name,
            "level": self.level,
            **words,
            **figures,
        }


def known(number: float | None) -> float | None:
    return number if number is not None and math.isfinite(number) else None


def every_breach(steps: Sequence[Step]) -> Iterator[Breach]:
    for step in steps:
        names = {case.id: case.name for case in step.result.contingencies} | {INTACT: "intact grid"}
        yield from (Breach(step.valid_at, names[pair.contingency], pair) for pair in step.result.breaches)


def ranked_breaches(steps: Sequence[Step]) -> list[Breach]:
    return sorted(every_breach(steps), key=lambda breach: seriousness(breach.pair), reverse=True)


def worst_breaches(steps: Sequence[Step]) -> list[Breach]:
    """Each pair once, at its worst step; by level, then by physical size."""
    worst: dict[tuple[str, str], Breach] = {}
    for breach in ranked_breaches(steps):
        worst.setdefault((breach.pair.contingency, breach.pair.limit), breach)
    return list(worst.values())
