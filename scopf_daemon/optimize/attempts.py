"""One step in one area: the cheapest dispatch within the risk budgets or, where there is none, the least bad."""

from dataclasses import dataclass, replace

import numpy as np

from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.optimize.backend import Backend, Bounds
from scopf_daemon.optimize.control_rows import Freedom
from scopf_daemon.optimize.infeasibility import explain
from scopf_daemon.optimize.moves import with_moves
from scopf_daemon.optimize.prices import binding_pairs
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.refinement import on_real_taps, refinements
from scopf_daemon.optimize.request import Answer
from scopf_daemon.optimize.search.base_case import least_relief, without_load
from scopf_daemon.optimize.search.iteration import Opening, Search
from scopf_daemon.optimize.search.parameters import PARAMETERS
from scopf_daemon.optimize.time_share import TimeShare
from scopf_daemon.optimize.warm_start import WarmStart
from scopf_daemon.security.limits import ACTIVE
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.report import build_result, failed_result
from scopf_daemon.security.result import Result, Shed, Statistics
from scopf_daemon.security.stopwatch import Stopwatch

CASE_SHOWN = "; the set points shown are the case's own"
_PENALTY_NOTE = "some breaches cannot be cured, so prices include the penalty on them"


@dataclass(frozen=True, eq=False)
class Solution:
    result: Result
    dispatch: Dispatch
    warm_start: WarmStart | None  # for the next time step; None after a failure


def solve_area(problem: Problem, warm_start: WarmStart | None, monitor: Monitor) -> Solution:
    attempts = Attempts(Prepared(problem), monitor)
    attempts.run(attempts.open(warm_start) if warm_start else None)
    return attempts.solution()


class Attempts:
    """Ways to get one step's search going, each tried where the one before found nothing."""

    def __init__(self, prepared: Prepared, monitor: Monitor, price: float | None = None) -> None:
        self._prepared, self._price, self._stopwatch = prepared, price, Stopwatch()
        self.time_share = TimeShare(monitor)
        self._monitor = self.time_share.monitor()
        self._backend = Backend(self._monitor.should_stop, prepared.problem.solver)
        self._searches: list[Search] = []
        self._chosen: Search | None = None  # the one whose best trial is the solution
        self._shed = np.zeros(len(prepared.network.buses))
        self._band: Bounds | None = None
        self.needed_relief, self._why_infeasible = False, ""

    @property
    def search(self) -> Search:
        return self._chosen or self._choose(self._new_search())

    @property
    def has_dispatch(self) -> bool:
        return bool(self._chosen and self._chosen.best)

    def keep_within(self, band: Bounds) -> None:
        """Hold the units' outputs to this band from now on."""
        self._band = band
        if self._chosen:
            self._chosen.keep_within(band)

    def _choose(self, search: Search) -> Search:
        self._chosen, self._prepared = search, search.prepared
        return search

    def _new_search(
        self, freedom: Freedom = Freedom.ALL_BUT_TAPS, prepared: Prepared | None = None, overrun: Floats | None = None
    ) -> Search:
        programme = Programme(prepared or self._prepared, self._backend, self._price, freedom)
        programme.band = self._band or programme.band
        self._searches.append(Search(programme, self._monitor, self._stopwatch, PARAMETERS, overrun))
        return self._searches[-1]

    def open(self, previous: WarmStart) -> Opening:
        """The shifters stay on the taps that they were left on."""
        levers = self._prepared.levers
        taps = {
            id_: tap
            for id_, tap in levers.nearest_taps(levers.values_in(previous.levers)).items()
            if abs(previous.levers.get(id_, np.inf) - tap) < 1e-6
        }
        return self._choose(self._new_search(prepared=self._prepared.under(taps))).resume(previous)

    def run(self, opening: Opening | None, first_answer: Answer | None = None) -> None:
        if opening is not None:
            self.search.run_warm(opening, first_answer)
        for attempt in (self._cold, self._with_relief):
            if not self.has_dispatch and not self._monitor.should_stop():
                attempt()
        if self.has_dispatch and not self.needed_relief:
            for better in refinements(self.search, self._resume):
                self._choose(better)

    def _resume(self, earlier: Search, prepared: Prepared, freedom: Freedom, band: Bounds) -> Search:
        search = self._new_search(freedom, prepared)
        search.keep_within(band)
        if (start := earlier.warm_start()) and not self._monitor.should_stop():
            search.run_warm(search.resume(replace(start, damping=np.ones(len(start.damping)), conceded=False)))
        return search

    def _cold(self) -> None:
        """With the further controls held. Only where that finds nothing do they move from the start."""
        levers = self._prepared.levers
        self._choose(self._new_search(Freedom.NONE)).run_cold()
        if not self.has_dispatch and (levers.links or levers.sources):
            self._choose(self._new_search()).run_cold()
        if not self.has_dispatch and levers.shifters:
            (loose := self._new_search(Freedom.ALL)).run_cold()
            if tapped := next((one for one in on_real_taps(loose, self._resume) if one.best), None):
                self._choose(tapped)

    def _with_relief(self) -> None:
        self.needed_relief = True
        self._monitor.on_message(
            "no dispatch was found that keeps the limits at the forecast; seeking the least relief"
        )
        with self._stopwatch.stage("programme"):
            relief = least_relief(self._new_search().programme)
        if relief is None:
            return
        shed, overrun, relieved = relief
        self._why_infeasible = explain(self._prepared, relieved) if shed.any() or overrun.any() else ""
        self._shed, self._prepared = shed, Prepared(without_load(self._prepared.problem, shed))
        search = self._choose(self._new_search(overrun=overrun))
        if plain := search.solve_plain(relieved.iterate):
            search.run_from(plain, otherwise=plain)

    def solution(self) -> Solution:
        search = self.search
        network, best, programme = self._prepared.network, search.best, search.programme
        if best is None:
            dispatch = Dispatch.of_case(network)
            stopped, cause = (
                self._monitor.should_stop(),
                "numerical failure: the solver found no dispatch, even with load shed",
            )
            result = failed_result(self._prepared, dispatch, ("stopped early" if stopped else cause) + CASE_SHOWN)
            result = self._diagnosed(result if stopped else replace(result, diagnosis="numerical"))
            return Solution(replace(result, statistics=self.statistics()), dispatch, None)
        with self._stopwatch.stage("report"):
            shed = tuple(
                Shed(network.buses.ids[bus], self._shed[bus] * network.base_mva) for bus in np.flatnonzero(self._shed)
            )
            iterate = best.answer.iterate
            result = build_result(
                best.point,
                best.sweep,
                best.corrections,
                shed,
                iterate.on_balance[: len(network.buses)] * programme.price,
            )
            binding = binding_pairs(best, search.best_cuts, programme.price)
        notes = result.notes + (_PENALTY_NOTE,) * bool(best.breaches or best.diverged)
        result = replace(self._diagnosed(result), binding=binding, notes=notes, statistics=self.statistics())
        result = with_moves(result, self._prepared.problem, best.point.dispatch)
        return Solution(result, best.point.dispatch, None if result.status == "failed" else search.warm_start())

    def _diagnosed(self, result: Result) -> Result:
        if not self._why_infeasible or result.status == "secure":
            return result
        return replace(result, diagnosis="infeasible", reason=f"infeasible: {self._why_infeasible}; {result.reason}")

    def statistics(self) -> Statistics:
        last, limits = self.search, self._prepared.limits
        watched = int(np.isfinite(limits.outage.bound[np.unique(limits.twin)]).sum())
        entered = np.any([search.margins_entered for search in self._searches], axis=0) & (limits.kind != ACTIVE)
        has_margin = (
            np.isfinite(limits.intact.bound) & (limits.kind != ACTIVE) & (limits.twin == np.arange(len(limits)))
        )
        shapes_response = self._prepared.levers.ratio.stop > 0 and self._prepared.sources is not None
        return Statistics(
            rounds=sum(search.rounds for search in self._searches),
            full_sweeps=sum(search.full_sweeps for search in self._searches),
            cold_iterations=self._backend.iterations["cold"],
            warm_iterations=self._backend.iterations["warm"],
            critical_pairs=len(np.unique(last.best_cuts.keys(self._prepared))),
            pairs_entered=last.pairs_entered,
            pairs_possible=watched * len(self._prepared.outages),
            margins_entered=len(np.unique(limits.twin[entered])),
            margins_possible=int(has_margin.sum()) * shapes_response,
            converged=last.converged and not self.time_share.was_cut_short,
            cut_short=self.time_share.was_cut_short,
            seconds=self._stopwatch.read(),
        )
