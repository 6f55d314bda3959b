"""Why one pair is at risk: its distribution, the errors that drive it, and the set points that relieve it."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.policy import BREACH_RATIO, COLLAPSE
from scopf_daemon.risk.tails import Mixture
from scopf_daemon.security.close_up import CloseUp, Influences
from scopf_daemon.security.limits import FLOW
from scopf_daemon.security.pair_results import describe_pairs
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.result import INTACT
from scopf_daemon.views.digest import PairRow, pair_row
from scopf_daemon.views.risks import place_of
from scopf_daemon.views.subject import Subject

_ROWS = 8
_LEAST_SHARE = 0.005  # of the variance
_LEAST_RELIEF = 0.02  # of the greatest
_TRIAL_MW, _TRIAL_PU = 20.0, 0.01  # moves are ranked by what this much gives, or all their room if that is less
_LEAST_ROOM = 0.01  # of those


@dataclass(frozen=True, slots=True)
class Driver:
    name: str
    share: float  # of the variance; negative where it hedges the others
    std_mw: float  # of its own forecast
    effect_per_mw: float  # on the excess, in the pair's unit, for each MW that it comes out over its forecast


@dataclass(frozen=True, slots=True)
class Relief:
    id: str
    name: str
    move: float  # in `unit`: a trial move, within its room
    room: float  # that way
    unit: str  # MW, or p.u. of a voltage set point
    relief: float  # the fall in the excess by that move, in the pair's unit, to first order


@dataclass(frozen=True, slots=True)
class Explanation:
    pair: PairRow
    place: str | None  # the id of its branch or bus
    value: float  # of the quantity at the forecast, in the pair's unit
    bound: float
    is_upper: bool
    rating_mva: float | None
    shape: list[tuple[float, float]]  # the distribution is a mixture of normals: (weight, deviation over `pair.std`)
    drivers: list[Driver]
    reliefs: list[Relief]


def explain(subject: Subject, contingency: str, limit_id: str) -> Explanation:
    state, at = _find(subject, contingency, limit_id)
    prepared, limits, limit = state.point.prepared, state.point.prepared.limits, int(state.pairs.limit[at])
    (pair,) = describe_pairs(prepared, state.pairs.take(np.array([at])))
    unit, sign, tails = float(state.terms.unit[limit]), float(limits.sign[limit]), limits.tails
    influences = state.influences(at)
    value = pair.excess if limit == limits.collapse else float(state.value[limit]) * unit
    return Explanation(
        pair=pair_row(pair, subject.names, tails.name, pair.risk / pair.budget > BREACH_RATIO),
        place=place_of(state.point, limit),
        value=value,
        bound=value - sign * pair.excess,
        is_upper=sign > 0,
        rating_mva=float(state.terms.bound[limit]) * prepared.network.base_mva if limits.kind[limit] == FLOW else None,
        shape=list(zip(tails.weights, tails.scales, strict=True)) if isinstance(tails, Mixture) else [(1.0, 1.0)],
        drivers=_drivers(state, influences, unit),
        reliefs=_reliefs(state, influences, unit),
    )


def _find(subject: Subject, contingency: str, limit_id: str) -> tuple[CloseUp, int]:
    """The state, and the pair's place among its pairs. Of a branch's ends, the worse."""
    for point, number in subject.states(contingency):
        if number == INTACT_STATE and contingency != INTACT:
            continue
        is_later_stage = limit_id.startswith("normal_flow:") and number != INTACT_STATE
        state = CloseUp(subject.after_action(point, number) if is_later_stage else point, number)
        if not state.is_solved:
            raise InputError(f"contingency: {contingency} has no power flow solution, so its limits have no figures")
        limits, pairs = state.point.prepared.limits, state.pairs
        found = np.flatnonzero([limits.id(limit) == limit_id for limit in pairs.limit.tolist()])
        if len(found):
            return state, int(found[np.lexsort((pairs.excess[found], pairs.risk[found]))[-1]])
    if limit_id == COLLAPSE:
        raise InputError("limit: collapse was not found in this state, at any errors that are likely enough to matter")
    raise InputError(f"limit: {limit_id[:80]!r} is not a limit of the grid in this state")


def _drivers(state: CloseUp, influences: Influences, unit: float) -> list[Driver]:
    network, errors = state.point.prepared.network, state.point.prepared.problem.errors
    if not (variance := influences.variance_by_source.sum()) > 0:
        return []

    def name(source: int) -> str:
        if errors.generator[source] >= 0:
            return network.generators.names[int(errors.generator[source])]
        own = errors.names[source] if errors.names else ""
        return own or f"load at {network.buses.names[errors.bus[source]]}"

    share, std = (
        influences.variance_by_source / variance,
        np.hypot(errors.own_std, np.linalg.norm(errors.loadings, axis=1)),
    )
    effect = influences.by_source * unit / network.base_mva
    return [
        Driver(name(source), float(share[source]), float(std[source]) * network.base_mva, float(effect[source]))
        for source in np.argsort(-abs(share), kind="stable")[:_ROWS].tolist()
        if abs(share[source]) >= _LEAST_SHARE
    ]


def _reliefs(state: CloseUp, influences: Influences, unit: float) -> list[Relief]:
    network, dispatch = state.point.prepared.network, state.point.dispatch
    units, buses, base, size = network.generators, network.buses, network.base_mva, abs(dispatch.voltage)

    def best(
        ids: tuple[str, ...], names: tuple[str, ...], slope: Floats, room: Floats, trial: float, word: str
    ) -> list[Relief]:
        move = np.minimum(room, trial) * (room > _LEAST_ROOM * trial)
        relief = abs(slope) * move
        return [
            Relief(ids[at], names[at], float(-np.sign(slope[at]) * move[at]), float(room[at]), word, float(relief[at]))
            for at in np.argsort(-relief, kind="stable")[:_ROWS].tolist()
        ]

    by_mw, by_pu = influences.by_output * ~units.is_converter * unit / base, influences.by_voltage * unit
    room_mw = np.where(by_mw > 0, dispatch.p - units.p_min, units.p_max - dispatch.p) * base
    room_pu = np.where(by_pu > 0, size - buses.v_min, buses.v_max - size)
    found = best(units.ids, units.names, by_mw, room_mw, _TRIAL_MW, "MW")
    found += best(buses.ids, buses.names, by_pu, room_pu, _TRIAL_PU, "p.u.")
    found.sort(key=lambda one: -one.relief)
    return [one for one in found[:_ROWS] if one.relief > max(_LEAST_RELIEF * found[0].relief, 1e-6)]
