"""The intact grid comes first: what it cannot keep is settled here, before contingencies or cost have a say.

Limits hold at the forecast if any dispatch allows it. If none does, the least load is shed, and only what shedding
cannot cure passes a limit. Margins then give way no further than they must. Load is never shed for a margin.
"""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats
from scopf_daemon.optimize.curtailment import moving_margins
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer, MovingMargins, Relief, Request
from scopf_daemon.optimize.responsive import (
    LEAST_STD,
    ResponsiveMargins,
    proportional_limits,
    reached_limits,
    responsive_margins,
)
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.parameters import PARAMETERS, SearchParameters
from scopf_daemon.security.limits import FLOW, VOLTAGE, violation_weights
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.problem import Problem


class IntactMargins:
    """The margins that the programme is asked to keep."""

    def __init__(self, programme: Programme, parameters: SearchParameters, overrun: Floats | None = None) -> None:
        self._programme, self._parameters = programme, parameters
        self._floor = np.zeros(len(programme.prepared.limits)) if overrun is None else -overrun
        self._moving: MovingMargins | None = None
        self._ceiling = np.where(self._floor < 0, self._floor, np.inf)
        self._responsive: ResponsiveMargins | None = None
        self._given = np.zeros(len(self._floor))  # what responsive margins have conceded, whatever they come to
        self.entered = np.zeros(len(self._floor), bool)
        self.headroom = programme.prepared.limits.intact.headroom * (overrun is None)

    @property
    def conceded(self) -> bool:
        return bool(np.isfinite(self._ceiling).any() or self._given.any())

    def attainable(self, needed: Floats) -> Floats:
        needed = needed + self.headroom
        return self._fitted(np.minimum(np.maximum(needed - self._given, np.minimum(needed, 0)), self._ceiling))

    def give_up_headroom(self) -> None:
        self.headroom = np.zeros(len(self.headroom))

    def loss_in(self, relieved: Answer, with_headroom: bool = True) -> float:
        """The violation of the margins themselves in the answer to `concession`."""
        limits, lost = self._programme.prepared.limits, relieved.given_way - self.headroom * with_headroom
        return float(violation_weights(limits, limits.intact) @ (lost * (lost > self._parameters.noise)))

    def measured_at(self, point: OperatingPoint) -> None:
        """Where the margins of the next requests come from."""
        self._moving = moving_margins(point) if len(point.prepared.outages) else None  # it needs damping
        if self._programme.controls.shapes_response and point.sources is not None:
            self.entered |= reached_limits(point) & self._may_enter(point)
            self._responsive = responsive_margins(point, self.entered, self._floor < 0)

    def responsive(self, asked: Floats, needed: Floats) -> ResponsiveMargins | None:
        if (margins := self._responsive) is None:
            return None
        return margins.offset_by(
            np.where(self._given > 0, needed + self.headroom - self._given, asked)[margins.limit] - margins.needed
        )

    def all_entered(self, candidate: Candidate) -> bool:
        """No margin binds that the levers could have changed, had the programme known."""
        binds = (
            (candidate.answer.on_limit > self._parameters.binding)
            & (candidate.point.intact.std > LEAST_STD)
            & self._may_enter(candidate.point)
        )
        return self._responsive is None or not (binds & ~self.entered).any()

    def _may_enter(self, point: OperatingPoint) -> Flags:
        may = (self._floor == 0) & np.isfinite(point.intact.excess)
        may[proportional_limits(point)[0]] = False
        units = point.prepared.network.generators
        for side in ("pmax", "pmin"):
            may[point.prepared.limits.group[side]] &= ~units.is_converter
        return np.asarray(may)

    def moving(self, asked: Floats, needed: Floats) -> MovingMargins | None:
        """A margin that is capped stays where it is."""
        return self._moving and self._moving.among((asked >= needed - self._parameters.noise) & (asked > 0))

    def _fitted(self, margin: Floats) -> Floats:
        """What curtailment or the levers can take off a margin need not fit."""
        spared = np.zeros(len(margin))
        if moving := self._moving:
            at = moving.limit
            spared[at] = np.clip(np.maximum(moving.slope, 0) @ moving.centre, 0, np.maximum(margin[at], 0))
            spared *= self._parameters.curtailable_margin * np.isinf(self._ceiling)
        if responsive := self._responsive:
            at = responsive.limit[self._programme.prepared.limits.kind[responsive.limit] != FLOW]
            spared[at] = margin[at]
        return self._programme.fit_margins(margin - spared) + spared

    def avoidable_breaches(self, candidate: Candidate) -> int:
        at = candidate.intact_breaches
        return int((self.attainable(candidate.margin)[at] >= candidate.margin[at] - self._parameters.noise).sum())

    def room_for_clearance(self, needed: Floats) -> Floats:
        """By limit: a clearance takes no more than a quarter of what two opposite margins leave of their range."""
        limits = self._programme.prepared.limits
        room = limits.intact.bound - needed - self.headroom
        for upper, lower in ((limits.group[letter + "max"], limits.group[letter + "min"]) for letter in "vqp"):
            room[upper] = room[lower] = room[upper] + room[lower]
        return np.asarray(np.maximum(room, 0.0) / 4)

    def drift(self, candidate: Candidate) -> float:
        """What it will cost to go from the margins that a candidate was given to those that it needs."""
        return float(candidate.answer.on_limit @ (self.attainable(candidate.margin) - candidate.answer.margin))

    def concession(self, needed: Floats, with_headroom: bool = True) -> Request:
        """Asks which margins no dispatch can keep."""
        limits, floor = self._programme.prepared.limits, self._floor
        ample = (1 + 1.5 * self._parameters.spare_concession) * (needed + self.headroom * with_headroom)
        wanted = self._fitted(np.where(floor < 0, floor, ample))
        relief = Relief(wanted - floor, self._parameters.relief_weight * violation_weights(limits, limits.intact))
        margins = self._responsive and self._responsive.offset_by(
            wanted[self._responsive.limit] - self._responsive.needed
        )
        return Request(wanted, relief=relief, moving=self.moving(wanted, needed), responsive=margins)

    def concede(self, answer: Answer) -> None:
        """Cap the margins that gave way in the answer to `concession`."""
        floor = self._floor
        kept = np.maximum(
            (1 - self._parameters.spare_concession / 2) * answer.margin
            - (1 + self._parameters.spare_concession) * answer.given_way,
            floor,
        )
        self._ceiling = np.where(floor < 0, floor, np.where(answer.given_way > self._parameters.noise, kept, np.inf))
        if self._responsive is not None:
            at = self._responsive.limit
            self._given[at] = np.where(np.isfinite(self._ceiling), answer.margin - kept, 0.0)[at]
            self._ceiling[at] = np.inf


def relief_request(programme: Programme, parameters: SearchParameters = PARAMETERS) -> Request:
    """For a grid whose limits cannot hold at the forecast."""
    limits = programme.prepared.limits
    most = np.where(limits.kind == VOLTAGE, parameters.most_voltage_relief, parameters.most_power_relief)
    relief = Relief(
        most,
        parameters.limit_over_shed * parameters.relief_weight * violation_weights(limits, limits.intact),
        parameters.relief_weight,
    )
    return Request(np.zeros(len(limits)), relief=relief)


def least_relief(
    programme: Programme, parameters: SearchParameters = PARAMETERS
) -> tuple[Floats, Floats, Answer] | None:
    """(load shed by bus, overrun by limit, an answer near them)"""
    answer = programme.solve(relief_request(programme, parameters), programme.flat_start(), "cold")
    if answer is None:
        return None
    load = programme.prepared.network.buses.load.real
    shed = np.where(
        answer.shed > parameters.noise,
        np.minimum((1 + parameters.spare_shed) * answer.shed + 10 * parameters.noise, load),
        0.0,
    )
    overrun = np.where(
        answer.given_way > parameters.noise,
        (1 + parameters.spare_concession) * answer.given_way + parameters.noise,
        0.0,
    )
    return shed, overrun, answer


def without_load(problem: Problem, shed: Floats) -> Problem:
    """Shed load keeps its power factor."""
    buses = problem.network.buses
    kept = 1 - np.divide(shed, buses.load.real, out=np.zeros(len(shed)), where=shed > 0)
    return replace(problem, network=replace(problem.network, buses=replace(buses, load=buses.load * kept)))
