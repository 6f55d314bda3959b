"""The N-1 table: each breach, each flow and voltage near its limit, and each state of which there are no figures."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import rank_within
from scopf_daemon.grid.equipment import short_id
from scopf_daemon.risk.policy import BREACH_RATIO, COLLAPSE
from scopf_daemon.security.causes import divergence_in_words, element_names
from scopf_daemon.security.levels import LEVELS, Level, grade
from scopf_daemon.security.limits import FLOW
from scopf_daemon.security.measures import Measures
from scopf_daemon.security.near_limits import near_distance
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pair_results import describe_pairs
from scopf_daemon.security.pairs import Pairs
from scopf_daemon.security.result import INTACT, PairResult, Result, TableRow, by_level
from scopf_daemon.security.sweep import Sweep

_MOST_NEAR_ROWS = 50_000
_INTACT_NAME, _NOT_EVALUATED = "intact grid", "not_evaluated"


def with_table(result: Result, point: OperatingPoint, sweep: Sweep) -> Result:
    """Return the result with the rows of its limits, if the problem asks for them."""
    if (loading := point.prepared.problem.table_loading) is None:
        return result
    near, left_out = _near_pairs(point, sweep, loading)
    breached = {(pair.contingency, pair.limit): pair.level or grade(pair) for pair in result.breaches}
    others = [one for one in describe_pairs(point.prepared, near) if (one.contingency, one.limit) not in breached]
    thresholds = point.prepared.problem.critical

    def level_of(pair: PairResult) -> Level:
        """A pair that only repeats a breach of the intact grid is not listed as one, but must not read as safe."""
        if (inherited := breached.get((INTACT, pair.limit))) is None or pair.risk <= BREACH_RATIO * pair.budget:
            return "none"
        return min(inherited, grade(pair, thresholds), key=LEVELS.index)

    others.sort(key=lambda pair: (pair.kind != "flow", -pair.excess))
    rows = _rows(point, result, [*result.breaches, *(replace(one, level=level_of(one)) for one in others)])
    note = f"the N-1 table leaves out {left_out:,} rows that are no breach, the furthest from their limits"
    return replace(
        result, n1_table=by_level([*rows, *rows_without_figures(result)]), notes=result.notes + (note,) * bool(left_out)
    )


def no_verdict_row(cause: str | None) -> TableRow:
    return TableRow(INTACT, _INTACT_NAME, _NOT_EVALUATED, "no verdict", "unknown", cause=cause)


def rows_without_figures(result: Result) -> Iterator[TableRow]:
    """Yield a row for all else that is wrong, so that a short table never passes for a clean one."""
    names = element_names(result)
    if result.status == "failed":
        yield no_verdict_row(result.reason)
    for shed in result.shed:
        limit, name = f"shed:{short_id(shed.bus)}", f"load not served at {names.get(shed.bus, shed.bus)}"
        yield TableRow(INTACT, _INTACT_NAME, limit, name, "critical", "MW", 0.0, shed.mw, shed.mw, probability=1.0)
    for case in result.contingencies:
        if case.outcome == "not_evaluated":
            yield TableRow(case.id, case.name, _NOT_EVALUATED, "not evaluated", "unknown")
        elif case.outcome == "diverged":
            cause = divergence_in_words(case, names)
            yield TableRow(case.id, case.name, COLLAPSE, "no power flow solution", "critical", cause=cause)


def _near_pairs(point: OperatingPoint, sweep: Sweep, loading: float) -> tuple[Pairs, int]:
    """Each by its worse end, and how many were too many."""
    limits, hits = point.prepared.limits, sweep.near
    intact = point.intact.take(point.intact.excess > -near_distance(limits, limits.intact, loading))
    keys, known = (one.contingency * len(limits) + one.limit for one in (hits, sweep.pairs))
    span = near_distance(limits, limits.outage, 0.0)[hits.limit].clip(1e-9)  # A band may have no width.
    closeness = hits.excess / span + (limits.kind[hits.limit] == FLOW)
    worse = np.flatnonzero(rank_within(keys - hits.limit + limits.twin[hits.limit], hits.excess) == 0)
    kept = worse[np.argsort(-closeness[worse], kind="stable")[:_MOST_NEAR_ROWS]]
    rest = hits.take(kept[~np.isin(keys[kept], known)])
    budget = point.prepared.outage_budget(rest.contingency, rest.limit)
    linear = Pairs.linearised(limits, limits.outage, rest.contingency, rest.limit, rest.excess, rest.std, budget)
    intact = intact.take(rank_within(limits.twin[intact.limit], intact.excess) == 0)
    return intact.join(sweep.pairs.take(np.isin(known, keys[kept])), linear), len(worse) - len(kept)


def _rows(point: OperatingPoint, result: Result, pairs: Iterable[PairResult]) -> Iterator[TableRow]:
    limits, measures = point.prepared.limits, Measures.of(point.prepared)
    names = {one.id: one.name for one in result.contingencies} | {INTACT: _INTACT_NAME}
    before, bound = point.intact_values * measures.per_pu, limits.intact.bound * measures.per_pu
    numbers: dict[str, list[int]] = {}
    for number in np.flatnonzero(np.isfinite(limits.intact.bound) | np.isfinite(limits.outage.bound)).tolist():
        numbers.setdefault(limits.id(number), []).append(number)
    for pair in pairs:
        name, level = pair.element or pair.limit_name, pair.level or grade(pair)
        head = pair.contingency, names[pair.contingency], pair.limit, name, level
        if pair.value is None or pair.limit_value is None:
            yield TableRow(*head, probability=pair.probability)
            continue
        at = max(numbers[pair.limit.removeprefix("normal_")], key=lambda end: point.intact_values[end])
        base_value, loading, base_loading = float(before[at]), None, None
        if pair.kind == "flow":
            # A transformer's ends have their own amperes, so the value before is put on the side of the value after.
            rating = pair.limit_value / _rating_over_normal(point, pair, at)
            loading, base_loading = 100 * pair.value / pair.limit_value, float(100 * before[at] / bound[at])
            base_value = base_loading / 100 * rating if pair.value_unit == "A" else base_value
        values = pair.limit_value, base_value, pair.value, loading, base_loading, pair.probability
        yield TableRow(*head, pair.value_unit, *values)


def _rating_over_normal(point: OperatingPoint, pair: PairResult, limit: int) -> float:
    limits = point.prepared.limits
    is_normal = pair.contingency == INTACT or pair.limit.startswith("normal_")
    return 1.0 if is_normal else float(limits.outage.bound[limit] / limits.intact.bound[limit])
