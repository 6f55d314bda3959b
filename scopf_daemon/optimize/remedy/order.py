"""The order in which to take the actions, so that no limit is passed further on the way than at the start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats, Indices
from scopf_daemon.optimize.remedy.search import Search
from scopf_daemon.powerflow.batch import Batch
from scopf_daemon.security.given import given_point
from scopf_daemon.security.limits import FLOW, VOLTAGE
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.result import RemedyAction
from scopf_daemon.security.workers import SOLVED

_NOTICEABLE = 0.05  # percent of a rating or of the nominal voltage
_TRIES_PER_ACTION = 6

Taken = frozenset[int]


@dataclass(frozen=True, eq=False)
class Extremes:
    """Over the intact grid and all outages, at the forecast."""

    excess: Floats  # by limit of a flow or a voltage, in percent
    unsolved: Indices
    loading_percent: float | None  # the highest of any branch; None where none has a rating

    def is_no_worse_than(self, *others: "Extremes") -> bool:
        """Than the worst of the others, limit by limit. Whatever stays within its limit is no worse."""
        allowed = np.max([np.maximum(one.excess, 0.0) for one in others], axis=0) + _NOTICEABLE
        return bool(
            (self.excess <= allowed).all()
            and np.isin(self.unsolved, np.concatenate([one.unsolved for one in others])).all()
        )


def extremes(point: OperatingPoint, monitor: Monitor) -> Extremes:
    limits = point.prepared.limits
    at = np.flatnonzero(np.isin(limits.kind, (FLOW, VOLTAGE)))
    quantity, sign = limits.quantity[at], limits.sign[at, None]

    def visit(batch: Batch, _: Indices, solved: Flags) -> Floats:
        batch.read()
        value, watched = (
            one[quantity][:, np.flatnonzero(solved)] for one in (batch.readings.value, batch.readings.watched)
        )
        return np.asarray(np.where(watched > 0, sign * value, -np.inf).max(axis=1))

    outages, highest = np.arange(len(point.prepared.outages)), [np.full(len(at), -np.inf)]
    outcome, found = point.workers.solve(outages, point.take_out, lambda: visit, point.shared, point.start, monitor)
    values = sign[:, 0] * point.intact_values[at], np.max(highest + found, axis=0)
    excess = np.maximum(
        *((value - one.bound[at]) * one.unit[at] for value, one in zip(values, limits.terms, strict=True))
    )
    worst = float(excess[limits.kind[at] == FLOW].max(initial=-np.inf))
    return Extremes(excess, np.flatnonzero(outcome != SOLVED), 100 + worst if np.isfinite(worst) else None)


def in_order(search: Search, move: Floats, monitor: Monitor) -> tuple[list[RemedyAction], float | None]:
    """Return the actions, and the worst loading before them. Actions that harm one by one are taken together."""
    controls, every = search.controls, frozenset(np.flatnonzero(move).tolist())

    def part(taken: Taken) -> Floats:
        return np.where(np.isin(np.arange(len(move)), list(taken)), move, 0.0)

    @cache
    def after(taken: Taken) -> Extremes | None:
        point = given_point(search.given.point.prepared, controls.dispatch(part(taken)))
        return None if point is None else extremes(point, monitor)

    first, last = after(frozenset()), after(every)
    assert first is not None and last is not None

    def is_safe(taken: Taken, before: Extremes) -> bool:
        if taken == every:
            return True
        if after.cache_info().currsize > _TRIES_PER_ACTION * len(every) or monitor.should_stop():
            return False
        return (found := after(taken)) is not None and found.is_no_worse_than(before, last)

    def by_promise(taken: Taken, size: int) -> Iterator[Taken]:
        further = [taken.union(more) for more in combinations(sorted(every - taken), size)]
        return iter(sorted(further, key=lambda one: float(search.constraints.at(part(one)).clip(0).sum())))

    def path(taken: Taken, largest: int, steadily: bool) -> list[Taken] | None:
        """`steadily` lets no step lose what an earlier one has gained."""
        if taken == every:
            return []
        before = (after(taken) or first) if steadily else first
        for further in (one for size in range(1, largest + 1) for one in by_promise(taken, size)):
            if is_safe(further, before) and (rest := path(further, largest, steadily)) is not None:
                return [further, *rest]
        return None

    ways = ((1, True), (1, False), (2, False), (3, False))
    stops = next((found for way in ways if (found := path(frozenset(), *way)) is not None), [every])
    actions: list[RemedyAction] = []
    for before, taken in zip([frozenset(), *stops], stops, strict=False):
        loading, together = (after(taken) or last).loading_percent, sorted(taken - before, key=lambda at: move[at])
        for at in together:
            actions.append(
                replace(controls.action(at, move), worst_loading_percent=loading, with_next=at != together[-1])
            )
    return actions, first.loading_percent
