"""What set points come to when nothing is uncertain any more: every limit that is exceeded, in every state."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import NEGLIGIBLE_EXCESS
from scopf_daemon.security.areas import split
from scopf_daemon.security.given import given_point
from scopf_daemon.security.monitor import SILENT
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.pair_results import describe_pairs
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import PairResult
from scopf_daemon.security.sweep import sweep_contingencies
from scopf_daemon.security.workers import SOLVED


@dataclass(frozen=True)
class Realised:
    cost: float
    exceeded: dict[tuple[str, str], PairResult]  # by contingency and limit; `risk` is the weighted excess
    unsolved: tuple[str, ...]  # contingencies


def realise(problem: Problem, dispatch: Dispatch) -> Realised | None:
    """None if the intact grid has no solution."""
    areas = split(problem)
    parts = [part for area in areas if (part := _realise(area.problem, area.part_of(dispatch)))]
    if len(parts) < len(areas):
        return None
    exceeded = {key: pair for part in parts for key, pair in part.exceeded.items()}
    return Realised(sum(part.cost for part in parts), exceeded, sum((part.unsolved for part in parts), ()))


def _realise(problem: Problem, dispatch: Dispatch) -> Realised | None:
    prepared = Prepared(replace(problem, errors=ErrorModel.none(), table_loading=None))
    if (point := given_point(prepared, dispatch)) is None:
        return None
    point.tolerated_risk = np.zeros(len(prepared.limits))  # list what only repeats the intact grid's excess too
    sweep = sweep_contingencies(point, SILENT)
    pairs = point.intact.join(sweep.pairs)
    described = describe_pairs(prepared, pairs.take(pairs.excess > NEGLIGIBLE_EXCESS))
    return Realised(
        prepared.network.generators.cost(point.dispatch.p),
        # A branch's worse end comes last, and stays.
        {(pair.contingency, pair.limit): pair for pair in sorted(described, key=lambda pair: pair.excess)},
        tuple(problem.contingencies[at] for at in np.flatnonzero(sweep.outcome != SOLVED)),
    )
