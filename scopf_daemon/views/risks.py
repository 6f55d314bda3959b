"""Where the risk lies: each branch's and bus's worst pair, in one state of the grid or over all."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from scopf_daemon.grid.arrays import rank_within
from scopf_daemon.risk.policy import BREACH_RATIO
from scopf_daemon.security.close_up import CloseUp
from scopf_daemon.security.monitor import SILENT
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.pair_results import describe_pairs
from scopf_daemon.security.pairs import Pairs
from scopf_daemon.security.result import INTACT
from scopf_daemon.security.sweep import sweep_contingencies
from scopf_daemon.views.digest import MOST_ROWS, PairRow, pair_row
from scopf_daemon.views.subject import Subject

ANY_STATE = "any"
_LEAST_USE = 0.005


@dataclass(frozen=True, slots=True)
class Spot:
    """A branch or a bus that is in service."""

    value: float | None  # a branch's flow in % of its rating, or a bus's voltage in p.u.
    budget_use: float | None = None  # of its worst pair, or that of a unit there; None where it is negligible
    contingency: str | None = None
    limit: str | None = None


@dataclass(frozen=True, slots=True)
class Risks:
    contingency: str
    is_solved: bool  # otherwise nothing is known of this state, and the rest is empty
    spots: dict[str, Spot]  # by id. Over all states, their values are those of the intact grid
    lost: list[str]  # the ids of the branches, buses and units that the contingency takes out
    pairs: list[PairRow]  # each limit's worst; highest budget use first


def risks(subject: Subject, contingency: str) -> Risks:
    spots, lost, rows = dict[str, Spot](), list[str](), list[PairRow]()
    for point, number in subject.states(INTACT if contingency == ANY_STATE else contingency):
        state, network, limits = CloseUp(point, number), point.prepared.network, point.prepared.limits
        if not state.is_solved:
            return Risks(contingency, False, {}, [], [])
        spots.update(_readings(state))
        every = network.branches.ids, network.buses.ids, network.generators.ids
        lost += [id_ for ids, on in zip(every, state.in_service, strict=True) for id_ in compress(ids, ~on)]
        pairs = state.pairs.join(sweep_contingencies(point, SILENT).pairs) if contingency == ANY_STATE else state.pairs
        worst = _worst_of_each_limit(point, pairs)
        places = {limits.id(at): place_of(point, at) for at in worst.limit.tolist()}
        for pair in describe_pairs(point.prepared, worst):
            rows.append(
                row := pair_row(pair, subject.names, subject.result.tails, pair.risk / pair.budget > BREACH_RATIO)
            )
            if (spot := spots.get(place := places[pair.limit] or "")) and spot.budget_use is None:
                spots[place] = replace(spot, budget_use=row.budget_use, contingency=row.contingency, limit=row.limit)
    rows.sort(key=lambda row: -row.budget_use)
    return Risks(contingency, True, spots, lost, rows[:MOST_ROWS])


def place_of(point: OperatingPoint, limit: int) -> str | None:
    """The limit's branch or bus. The reserves and collapse have none."""
    network, limits = point.prepared.network, point.prepared.limits
    for label, group in limits.group.items():
        if group.start <= limit < group.stop and label not in ("reserve", "collapse"):
            row = int(limits.twin[limit] - group.start)
            if label == "flow":
                return network.branches.ids[row]
            return network.buses.ids[int(network.generators.bus[row]) if label in ("pmax", "pmin") else row]
    return None


def _readings(state: CloseUp) -> Iterator[tuple[str, Spot]]:
    network, flows = state.point.prepared.network, state.point.prepared.limits.group["flow"]
    rated = np.isfinite(state.terms.bound[flows])
    loading = np.where(rated, abs(state.value[flows]) * state.terms.unit[flows], np.nan).reshape(2, -1).max(axis=0)
    branches, buses, _ = state.in_service
    for ids, values, on in (
        (network.branches.ids, loading.round(1), branches),
        (network.buses.ids, state.voltage.round(4), buses),
    ):
        for id_, value in compress(zip(ids, values.tolist(), strict=True), on):
            yield id_, Spot(None if math.isnan(value) else value)


def _worst_of_each_limit(point: OperatingPoint, pairs: Pairs) -> Pairs:
    limits = point.prepared.limits
    use = pairs.risk / point.prepared.budget(pairs.contingency, pairs.limit)
    return pairs.take((rank_within(limits.twin[pairs.limit], use) == 0) & (use >= _LEAST_USE))
