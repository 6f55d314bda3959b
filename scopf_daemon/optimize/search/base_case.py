"""The intact grid comes first: what it cannot keep is settled here, before contingencies or cost have a say.

Limits hold at the forecast if any dispatch allows it. If none does, the least load is shed, and only what shedding
cannot cure passes a limit. Margins then give way no further than they must. Load is never shed for a margin.
"""

from dataclasses import replace

import numpy as np

from scopf_daemon.grid.arrays import Flags, Floats
from scopf_daemon.optimize.curtailment import moving_margins
from scopf_daemon.optimize.search.cuts import BINDING
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer, MovingMargins, Relief, Request
from scopf_daemon.optimize.responsive import (
    LEAST_STD,
    ResponsiveMargins,
    proportional_limits,
    reached_limits,
    responsive_margins,
)
from scopf_daemon.optimize.search.candidate import Trial
from scopf_daemon.security.limits import FLOW, VOLTAGE, violation_weights
from scopf_daemon.security.operating_point import OperatingPoint
from scopf_daemon.security.problem import Problem

_RELIEF_WEIGHT = 100.0
_LIMIT_OVER_SHED = 100.0  # how much dearer it is to pass a limit than to shed load
_MOST_GIVE = {"voltage": 0.3, "power": 1e3}  # per unit
_NOISE = 1e-6
_CURTAILABLE = 0.7  # a margin falls less than its slope promises
# A concession is a little larger than the least one, or the programme would have no interior.
_SPARE, _SPARE_SHED = 0.02, 0.002


class IntactMargins:
    """The margins that the programme is asked to keep."""

    def __init__(self, programme: Programme, overrun: Floats | None = None) -> None:
        self._programme = programme
        self._floor = np.zeros(len(programme.prepared.limits)) if overrun is None else -overrun
        self._moving: MovingMargins | None = None
        self._ceiling = np.where(self._floor < 0, self._floor, np.inf)
        self._responsive: ResponsiveMargins | None = None
        self._given = np.zeros(len(self._floor))  # what responsive margins have conceded, whatever they come to
        self.entered = np.zeros(len(self._floor), bool)

    @property
    def conceded(self) -> bool:
        return bool(np.isfinite(self._ceiling).any() or self._given.any())

    def attainable(self, needed: Floats) -> Floats:
        return self._fitted(np.minimum(np.maximum(needed - self._given, np.minimum(needed, 0)), self._ceiling))

    def measured_at(self, point: OperatingPoint) -> None:
        """Where the margins of the next requests come from."""
        self._moving = moving_margins(point) if len(point.prepared.outages) else None  # needs a trust region
        if self._programme.controls.shapes_response and point.sources is not None:
            self.entered |= reached_limits(point) & self._may_enter(point)
            self._responsive = responsive_margins(point, self.entered, self._floor < 0)

    def responsive(self, asked: Floats, needed: Floats) -> ResponsiveMargins | None:
        if (margins := self._responsive) is None:
            return None
        return margins.offset_by(np.where(self._given > 0, needed - self._given, asked)[margins.limit] - margins.needed)

    def all_entered(self, trial: Trial) -> bool:
        """No margin binds that the levers could have changed, had the programme known."""
        binds = (trial.answer.on_limit > BINDING) & (trial.point.intact.std > LEAST_STD) & self._may_enter(trial.point)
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
        return self._moving and self._moving.among((asked >= needed - _NOISE) & (asked > 0))

    def _fitted(self, margin: Floats) -> Floats:
        """What curtailment or the levers can take off a margin need not fit."""
        spared = np.zeros(len(margin))
        if moving := self._moving:
            at = moving.limit
            spared[at] = np.clip(np.maximum(moving.slope, 0) @ moving.centre, 0, np.maximum(margin[at], 0))
            spared *= _CURTAILABLE * np.isinf(self._ceiling)
        if responsive := self._responsive:
            at = responsive.limit[self._programme.prepared.limits.kind[responsive.limit] != FLOW]
            spared[at] = margin[at]
        return self._programme.fit_margins(margin - spared) + spared

    def avoidable_breaches(self, trial: Trial) -> int:
        at = trial.intact_breaches
        return int((self.attainable(trial.margin)[at] >= trial.margin[at] - _NOISE).sum())

    def drift(self, trial: Trial) -> float:
        """What it will cost to go from the margins that a trial was given to those that it needs."""
        return float(trial.answer.on_limit @ (self.attainable(trial.margin) - trial.answer.margin))

    def concession(self, needed: Floats) -> Request:
        """Asks which margins no dispatch can keep."""
        limits, floor = self._programme.prepared.limits, self._floor
        wanted = self._fitted(np.where(floor < 0, floor, (1 + 1.5 * _SPARE) * needed))
        relief = Relief(wanted - floor, _RELIEF_WEIGHT * violation_weights(limits, limits.intact))
        margins = self._responsive and self._responsive.offset_by(
            wanted[self._responsive.limit] - self._responsive.needed
        )
        return Request(wanted, relief=relief, moving=self.moving(wanted, needed), responsive=margins)

    def concede(self, answer: Answer) -> None:
        """Cap the margins that gave way in the answer to `concession`."""
        floor = self._floor
        kept = np.maximum((1 - _SPARE / 2) * answer.margin - (1 + _SPARE) * answer.given_way, floor)
        self._ceiling = np.where(floor < 0, floor, np.where(answer.given_way > _NOISE, kept, np.inf))
        if self._responsive is not None:
            at = self._responsive.limit
            self._given[at] = np.where(np.isfinite(self._ceiling), answer.margin - kept, 0.0)[at]
            self._ceiling[at] = np.inf


def relief_request(programme: Programme) -> Request:
    """For a grid whose limits cannot hold at the forecast."""
    limits = programme.prepared.limits
    most = np.where(limits.kind == VOLTAGE, _MOST_GIVE["voltage"], _MOST_GIVE["power"])
    relief = Relief(most, _LIMIT_OVER_SHED * _RELIEF_WEIGHT * violation_weights(limits, limits.intact), _RELIEF_WEIGHT)
    return Request(np.zeros(len(limits)), relief=relief)


def least_relief(programme: Programme) -> tuple[Floats, Floats, Answer] | None:
    """(load shed by bus, overrun by limit, an answer near them)"""
    answer = programme.solve(relief_request(programme), programme.flat_start(), "cold")
    if answer is None:
        return None
    load = programme.prepared.network.buses.load.real
    shed = np.where(answer.shed > _NOISE, np.minimum((1 + _SPARE_SHED) * answer.shed + 10 * _NOISE, load), 0.0)
    overrun = np.where(answer.given_way > _NOISE, (1 + _SPARE) * answer.given_way + _NOISE, 0.0)
    return shed, overrun, answer


def without_load(problem: Problem, shed: Floats) -> Problem:
    """Shed load keeps its power factor."""
    buses = problem.network.buses
    kept = 1 - np.divide(shed, buses.load.real, out=np.zeros(len(shed)), where=shed > 0)
    return replace(problem, network=replace(problem.network, buses=replace(buses, load=buses.load * kept)))
