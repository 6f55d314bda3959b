"""From arrays of pairs to the records that results hold, with their levels."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.risk.policy import ALL_KINDS, BREACH_RATIO
from scopf_daemon.security.levels import NEGLIGIBLE_SHORTFALL_MW, grade, worst_first
from scopf_daemon.security.limits import UNITS
from scopf_daemon.security.measures import Measures, bounds_in
from scopf_daemon.security.operating_point import OperatingPoint, Prepared
from scopf_daemon.security.pairs import INTACT_STATE, Pairs
from scopf_daemon.security.result import INTACT, PairResult


def describe_pairs(prepared: Prepared, pairs: Pairs, prices: Floats | None = None) -> tuple[PairResult, ...]:
    """Highest budget use first or, given prices per p.u. of room, highest price."""
    limits, limit, is_intact = prepared.limits, pairs.limit, pairs.contingency == INTACT_STATE
    linear, is_collapse, measures = np.zeros(len(pairs)), limit == limits.collapse, Measures.of(prepared)
    for terms, at in ((limits.intact, is_intact & ~is_collapse), (limits.outage, ~is_intact & ~is_collapse)):
        linear[at] = limits.risk(terms, limit[at], pairs.excess[at], pairs.std[at])
    budget = prepared.budget(pairs.contingency, limit)
    unit = np.where(is_intact, *(one.unit[limit] for one in limits.terms))
    price = np.full(len(pairs), None) if prices is None else prices / unit
    order = np.lexsort((limit, pairs.contingency, -(pairs.risk / budget if prices is None else price)))
    states = (*prepared.problem.contingencies, INTACT)
    named: dict[int, tuple[Any, ...]] = {}
    elements: dict[int, tuple[Any, ...]] = {limits.collapse: (None, None, None)}
    for at in np.unique(limit).tolist():
        named[at] = limits.id(at), limits.name(at), ALL_KINDS[limits.kind[at]]
        elements.setdefault(at, (measures.unit[at], limits.element_name(at), measures.element_type[at]))
    bound, per_pu = bounds_in(prepared, pairs.contingency, limit), measures.per_pu[limit]
    sizes = (pairs.mean_violation * unit, (bound + limits.sign[limit] * pairs.excess) * per_pu, bound * per_pu)
    size, value, limit_value = (np.where(is_collapse, np.array(None), one) for one in sizes)
    figures = (pairs.risk, budget, pairs.excess * unit, pairs.std * unit, np.array(UNITS)[limits.kind[limit]])
    columns = (pairs.contingency, limit, *figures, price, size, pairs.probability, linear, value, limit_value)
    rows = zip(*(column[order].tolist() for column in columns), strict=True)
    described = (PairResult(states[state], *named[at], *more, *elements[at]) for state, at, *more in rows)
    thresholds = prepared.problem.critical
    return tuple(
        replace(one, level=grade(one, thresholds) if one.risk > BREACH_RATIO * one.budget else "none")
        for one in described
    )


def describe_breaches(point: OperatingPoint, pairs: Pairs, lacks_reactive_power: bool) -> tuple[PairResult, ...]:
    """The worst first. A unit's limit is critical where no other unit could make up for its controller's action."""
    breaches = describe_pairs(point.prepared, pairs)
    short = set(_short_of_reserve(point, {one.contingency for one in breaches if one.limit[:4] in ("pmax", "pmin")}))
    short |= {(INTACT, "qmax"), (INTACT, "qmin")} if lacks_reactive_power else set()
    at_risk = set(_with_no_unit_to_spare(point, breaches))

    def graded(one: PairResult) -> PairResult:
        side = one.contingency, one.limit[:4]
        if one.excess > 0 and side in short:
            return replace(one, level="critical")
        return replace(one, level="warning") if side in at_risk else one

    return worst_first(map(graded, breaches))


def _with_no_unit_to_spare(point: OperatingPoint, breaches: Sequence[PairResult]) -> Iterator[tuple[str, str]]:
    """The states, with `pmax` or `pmin`, in which every participating unit is in breach of that limit.

    That is a reserve at risk, in a state that has no limit on the reserve itself.
    """
    prepared, sides = point.prepared, defaultdict[tuple[str, str], set[str]](set)
    for one in breaches:
        if one.limit[:4] in ("pmax", "pmin"):
            sides[one.contingency, one.limit[:4]].add(one.limit)
    numbers = {state: number for number, state in enumerate(prepared.problem.contingencies)}
    for (state, side), breached in sides.items():
        shares = prepared.problem.participation > 0
        shares &= True if state == INTACT else ~prepared.lost_units(numbers[state])
        limits = prepared.limits.group[side].start + np.flatnonzero(shares)
        if all(prepared.limits.id(limit) in breached for limit in limits.tolist()):
            yield state, side


def _short_of_reserve(point: OperatingPoint, states: set[str]) -> Iterator[tuple[str, str]]:
    """The states, with `pmax` or `pmin`, in which the participating units together are past those limits.

    An outage's change in losses is left out.
    """
    prepared, p = point.prepared, point.dispatch.p
    network, units = prepared.network, prepared.network.generators
    for number, state in enumerate((INTACT, *prepared.problem.contingencies), INTACT_STATE):
        if state not in states:
            continue
        stays, lost = np.ones(len(p), bool), 0.0
        if state != INTACT:
            stays = ~prepared.lost_units(number)
            lost = p[~stays].sum() - prepared.lost_demand(number)
        shares = stays & (prepared.problem.participation > 0)
        for side, shortfall in (
            ("pmax", (p - units.p_max) @ shares + lost),
            ("pmin", (units.p_min - p) @ shares - lost),
        ):
            if shortfall * network.base_mva > NEGLIGIBLE_SHORTFALL_MW:
                yield state, side
