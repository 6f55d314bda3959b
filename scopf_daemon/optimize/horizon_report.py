"""What a step's result says about the horizon that it is part of."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.optimize.ramps import TOLERANCE
from scopf_daemon.security.levels import worst_first
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import INTACT, PairResult, Result, Statistics


def with_ramps(result: Result, problem: Problem, excess: Floats) -> Result:
    """Name the units that move as fast as they can. A move that they cannot make is a breach."""
    units, policy = problem.network.generators, problem.risk
    result = replace(result, at_ramp_limit=units.take(abs(excess) <= 10 * TOLERANCE).ids)
    passed = np.flatnonzero(excess > TOLERANCE)
    if not len(passed) or result.status == "failed":
        return result
    budget, breaches = policy.budget_of("active"), []
    for unit in passed:
        mw, limit = float(excess[unit] * problem.network.base_mva), f"ramp:{short_id(units.ids[unit])}"
        risk = max(float(problem.errors.tails.risk(np.array(mw), np.zeros(()), policy.weighting)), 2 * budget)
        name = f"ramp rate of {units.names[unit]}"
        breaches.append(
            PairResult(INTACT, limit, name, "active", risk, budget, mw, 0.0, "MW", None, mw, level="warning")
        )
    return replace(
        result,
        status="breach",
        reason="; ".join(filter(None, (f"units that cannot ramp to these set points: {len(passed)}", result.reason))),
        breaches=worst_first((*breaches, *result.breaches)),
        budget_use=_at_least(result.budget_use, max(pair.risk / budget for pair in breaches)),
        expected_violation=_at_least(result.expected_violation, max(pair.excess for pair in breaches)),
    )


def _at_least(worst: dict[str, dict[str, float]], active: float) -> dict[str, dict[str, float]]:
    return worst | {INTACT: worst[INTACT] | {"active": max(worst[INTACT]["active"], active)}}


def added_up(final: Statistics, efforts: Sequence[Statistics], shared_seconds: Mapping[str, float]) -> Statistics:
    """A step's effort over all passes, with its share of the joint programme's time and of the total."""
    seconds: Counter[str] = Counter()
    for effort in efforts:
        seconds.update(effort.seconds)
    return replace(
        final,
        rounds=sum(effort.rounds for effort in efforts),
        full_sweeps=sum(effort.full_sweeps for effort in efforts),
        cold_iterations=sum(effort.cold_iterations for effort in efforts),
        warm_iterations=sum(effort.warm_iterations for effort in efforts),
        cut_short=any(effort.cut_short for effort in efforts),
        seconds={**seconds, **shared_seconds},
    )
