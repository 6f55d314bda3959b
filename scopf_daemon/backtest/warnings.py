"""How often the standing plan warned, whether the actuals bore that out, and what the remedies took."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from scopf_daemon.backtest.record import Cycle, Standing
from scopf_daemon.risk.policy import COLLAPSE
from scopf_daemon.security.levels import is_unit_limit, reaches
from scopf_daemon.security.realised import Realised
from scopf_daemon.service.run import Step

_ANY = "any"


@dataclass(frozen=True)
class Score:
    """Of the cycles that have actuals."""

    kind: str  # "flow", "voltage", or "any" limit of the network
    hits: int  # It was warned of, and the actuals passed such a limit.
    misses: int
    false_alarms: int
    quiet: int


@dataclass(frozen=True)
class Warnings:
    cycles_after_secure_plans: int
    warned_after_secure_plans: int  # The standing plan was at `warning` or worse.
    median_actions: float | None  # of the remedies in those cycles
    cured: int  # of those
    scores: list[Score]


def standing_record(standing: Step, realised: Sequence[Realised | None]) -> Standing:
    """`realised` is what these set points would have come to at each time with actuals, had they been kept."""
    result, remedy = standing.result, standing.remedy
    warned = {pair.kind for pair in result.breaches if pair.level != "advisory"}
    passed = {COLLAPSE for one in realised if one is None or one.unsolved}
    passed |= {pair.kind for one in realised if one for pair in one.exceeded.values() if not is_unit_limit(pair.limit)}
    return Standing(
        result.level,
        sorted(warned),
        sorted(passed) if realised else None,
        len(remedy.actions) if remedy else None,
        remedy.outcome.level_after if remedy else None,
    )


def summarize_warnings(cycles: Sequence[Cycle]) -> Warnings | None:
    """Return None where the cycles were recorded without levels."""
    if not (known := [cycle.standing for cycle in cycles if cycle.standing]):
        return None
    later = [cycle.standing for before, cycle in pairwise(cycles) if before.status == "secure" and cycle.standing]
    warned = [one for one in later if reaches(one.level, "warning")]
    counts = [one.remedy_actions for one in warned if one.remedy_actions is not None]
    return Warnings(
        len(later),
        len(warned),
        float(np.median(counts)) if counts else None,
        sum(one.remedied_level is not None and not reaches(one.remedied_level, "warning") for one in warned),
        [_score(kind, known) for kind in ("flow", "voltage", _ANY)],
    )


def _score(kind: str, records: Sequence[Standing]) -> Score:
    found = [
        (reaches(one.level, "warning"), bool(one.passed)) if kind == _ANY else (kind in one.warned, kind in one.passed)
        for one in records
        if one.passed is not None
    ]
    return Score(kind, *map(found.count, ((True, True), (False, True), (True, False), (False, False))))
