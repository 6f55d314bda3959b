"""Synchronous areas. Each balances by itself, so each is a problem of its own, and their results are put together."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, compress
from typing import Any

import numpy as np

from scopf_daemon.grid.arrays import Indices, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.security.levels import worst_first
from scopf_daemon.security.link_trips import link_trips
from scopf_daemon.security.outages import element_ids
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import ContingencyResult, Result, Statistics, by_level

_STATUSES = ("secure", "breach", "failed")  # the worst last
_OUTCOMES = ("solved", "islanded", "diverged", "not_evaluated")


@dataclass(frozen=True, eq=False)
class Area:
    problem: Problem
    buses: Indices  # its rows in the whole problem
    units: Indices
    errors: Indices
    blackouts: tuple[str, ...] = ()  # contingencies after which all of it is lost; they are not in its problem

    def part_of(self, whole: Dispatch) -> Dispatch:
        limited = None if whole.q_limited_voltage is None else whole.q_limited_voltage[self.buses]
        return Dispatch(whole.p[self.units], whole.q[self.units], whole.voltage[self.buses], whole.levers, limited)


def split(problem: Problem) -> list[Area]:
    """The largest first. It carries the notes, and what lies outside every area."""
    network, errors = problem.network, problem.errors
    if not network.area_of_bus.any():
        return [
            Area(problem, np.arange(len(network.buses)), np.arange(len(network.generators)), np.arange(len(errors)))
        ]
    areas = _areas(problem)
    trips = link_trips(
        [area.problem for area in areas], problem.network.areas.in_dc_island[[one.buses[0] for one in areas]]
    )
    if not trips.definitions and not any(trips.blackouts):
        return areas
    areas = _areas(replace(problem, definitions={**problem.definitions, **trips.definitions}))
    return [_without(area, dark) for area, dark in zip(areas, trips.blackouts, strict=True)]


def _without(area: Area, blackouts: tuple[str, ...]) -> Area:
    kept = tuple(id_ for id_ in area.problem.contingencies if id_ not in blackouts)
    return replace(area, problem=replace(area.problem, contingencies=kept), blackouts=blackouts)


def _areas(problem: Problem) -> list[Area]:
    network, errors, areas, history = problem.network, problem.errors, [], problem.method.history
    for number in range(network.area_of_bus.max() + 1):
        inside = network.area_of_bus == number
        part, units, sources = network.within(inside), inside[network.generators.bus], inside[errors.bus]
        bus_row, unit_row, own = np.cumsum(inside) - 1, np.append(np.cumsum(units) - 1, -1), element_ids(part)
        taken = {id_: one.elements for id_, one in problem.definitions.items()}
        sub = replace(
            problem,
            network=replace(part, notes=(), left_out=(), isolated_buses=()) if number else part,
            participation=problem.participation[units],
            contingencies=tuple(id_ for id_ in problem.contingencies if own.intersection(taken.get(id_, (id_,)))),
            errors=replace(
                errors,
                bus=bus_row[errors.bus[sources]],
                names=tuple(compress(errors.names, sources)),
                generator=unit_row[errors.generator[sources]],
                **{name: getattr(errors, name)[sources] for name in ("direction", "own_std", "loadings")},
            ),
            unserved_mw={} if number else problem.unserved_mw,
            method=replace(problem.method, history=None if history is None else history[sources]),
            redispatch=problem.redispatch and problem.redispatch.of_units(units),
        )
        areas.append(Area(sub, np.flatnonzero(inside), np.flatnonzero(units), np.flatnonzero(sources)))
    return areas


def joined_dispatch(areas: Sequence[Area], parts: Sequence[Dispatch]) -> Dispatch:
    units = np.argsort(np.concatenate([area.units for area in areas]))
    buses = np.argsort(np.concatenate([area.buses for area in areas]))
    p, q, voltage = (np.concatenate([getattr(part, name) for part in parts]) for name in ("p", "q", "voltage"))
    levers = {id_: value for part in parts for id_, value in part.levers.items()}
    return Dispatch(p[units], q[units], voltage[buses], levers)


def joined_result(problem: Problem, areas: Sequence[Area], parts: Sequence[Result]) -> Result:
    if len(parts) == 1:
        return parts[0]
    network, worst = problem.network, max(parts, key=lambda part: _STATUSES.index(part.status))
    lists: dict[str, Any] = {
        field.name: sum((getattr(part, field.name) for part in parts), ())
        for field in fields(Result)
        if isinstance(getattr(worst, field.name), tuple)
    }
    reasons = (f"in the area of {part.buses[0].name}: {part.reason}" for part in parts if part.reason)
    lists["generators"] = _in_order(lists["generators"], network.generators.ids)
    lists["buses"] = _in_order(lists["buses"], network.buses.ids)
    lists["contingencies"] += tuple(chain.from_iterable(map(_blackouts, areas, parts)))
    lists["contingencies"] = _in_order(_once_each(lists["contingencies"]), problem.contingencies)
    lists["links"] = _in_order(_joined_links(lists["links"]), [link.id for link in network.links])
    lists["breaches"] = worst_first(lists["breaches"])
    lists["branches"] = _in_order(lists["branches"], network.branches.ids)
    lists["n1_table"] = by_level(lists["n1_table"])
    lists["moves"] = tuple(sorted(lists["moves"], key=lambda move: -abs(move.move_mw)))
    lists["notes"] = tuple(dict.fromkeys(lists["notes"]))
    whole = Result(
        **lists,
        status=worst.status,
        reason="; ".join(reasons) or None,
        diagnosis=worst.diagnosis or next(filter(None, (part.diagnosis for part in parts)), None),
        cost=sum(part.cost for part in parts),
        objective=worst.objective,
        redispatch_cost=None if worst.redispatch_cost is None else sum(part.redispatch_cost or 0 for part in parts),
        reserve_cost=sum(part.reserve_cost or 0 for part in parts) or None,
        weighting=worst.weighting,
        tails=worst.tails,
        risk_model=worst.risk_model,
        statistics=added_statistics([part.statistics for part in parts]),
    )
    if whole.status == "failed":
        return whole
    return replace(
        whole,
        budget_use=_highest([part.budget_use for part in parts]),
        expected_violation=_highest([part.expected_violation for part in parts]),
    )


def _blackouts(area: Area, part: Result) -> Iterable[ContingencyResult]:
    network = area.problem.network
    lost = len(network.buses), float(network.buses.load.real.sum() * network.base_mva)
    generation = sum(unit.p_mw for unit in part.generators)
    for id_ in area.blackouts:
        yield ContingencyResult(id_, area.problem.definitions[id_].name, "islanded", *lost, generation)


def _in_order(records: Iterable[Any], ids: Sequence[str]) -> tuple[Any, ...]:
    """Those that are not among the ids come last."""
    records = list(records)
    order = np.argsort(positions([record.id for record in records], ids) % (len(ids) + 1), kind="stable")
    return tuple(records[at] for at in order)


def _once_each(contingencies: Iterable[ContingencyResult]) -> Iterable[ContingencyResult]:
    """One that reaches into several areas has the worst outcome, and all the losses."""
    found: dict[str, ContingencyResult] = {}
    for one in contingencies:
        if (other := found.get(one.id)) is not None:
            losses = ("lost_buses", "lost_load_mw", "lost_generation_mw")
            sums: dict[str, Any] = {name: (getattr(one, name) or 0) + (getattr(other, name) or 0) for name in losses}
            one = max(one, other, key=lambda entry: _OUTCOMES.index(entry.outcome))
            one = replace(one, **sums) if any(sums.values()) else one
        found[one.id] = one
    return found.values()


def _joined_links(links: Iterable[Any]) -> Iterable[Any]:
    """Each area knows one end of a link between them."""
    found: dict[str, Any] = {}
    for link in links:
        known = {field.name: value for field in fields(link) if (value := getattr(link, field.name)) is not None}
        found[link.id] = replace(found.get(link.id, link), **known)
    return found.values()


def _highest(tables: Sequence[dict[str, dict[str, float]]]) -> dict[str, dict[str, float]]:
    return {
        state: {kind: max(table[state][kind] for table in tables) for kind in by_kind}
        for state, by_kind in tables[0].items()
    }


def added_statistics(parts: Sequence[Statistics]) -> Statistics:
    seconds: Counter[str] = Counter()
    for part in parts:
        seconds.update(part.seconds)
    counts = [field.name for field in fields(Statistics) if field.type is int]
    return Statistics(
        **{name: sum(getattr(part, name) for part in parts) for name in counts},
        converged=all(part.converged for part in parts),
        cut_short=any(part.cut_short for part in parts),
        seconds=dict(seconds),
    )
