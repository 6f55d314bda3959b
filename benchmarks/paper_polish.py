"""Chance constraints on the Polish grid, against one plain OPF of it with every flow row."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks.peers import ipopt
from benchmarks.support import referee
from benchmarks.support.inputs import linearised, plain, problem_of, study_path
from benchmarks.support.product import cold_solve, iterations
from benchmarks.support.report import Report, at_most, figure
from benchmarks.support.timing import median_of, timed
from scopf_daemon import write_result
from scopf_daemon.optimize.backend import Backend, Nlp, PrimalDual
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Request
from scopf_daemon.security.operating_point import Prepared
from scopf_daemon.security.problem import Problem

_SAME_COST = 1e-4


def run(quick: bool) -> Report:
    name = "paper-rts24-loads" if quick else "paper-polish"
    columns = ("Method", "Cost", "Iterations", "Time", "Product's time over it", "Must", "Aim")
    report, path = Report(f"`{name}`, against one plain OPF", columns), study_path(name)
    problem = linearised(problem_of(path))
    ours, result = timed("product", partial(cold_solve, problem), quick)
    with TemporaryDirectory() as folder:
        write_result(result, Path(folder) / "result.json")
        ruling = referee.consult(path, Path(folder) / "result.json", 1).enter(report, name)
    report.require(result.status == "secure", f"{name}: the status is {result.status}")
    method = f"Product, {len(problem.errors):,} uncertain loads, linear model"
    report.add(method, f"{result.cost:,.1f}", iterations(result), ours, "", "", "")
    certain, (nlp, outputs) = cold_solve(plain(problem)).cost, _with_all_flow_rows(plain(problem))
    for options in (ipopt.DEFAULTS, ipopt.TUNED):
        theirs, optimum = median_of(f"plain OPF, {options}", partial(ipopt.minimize, nlp, options), quick)
        cost, ratio = problem.network.generators.cost(optimum.point.x[outputs]), ours.seconds / theirs.seconds
        report.require(
            abs(certain / cost - 1) < _SAME_COST,
            f"{name}: without uncertainty the product's cost is {certain:,.1f}, and the plain OPF's {cost:,.1f}",
        )
        report.add(
            *(f"Plain OPF, {options}", f"{cost:,.1f}", optimum.iterations, theirs),
            *(figure(ratio, "×"), at_most(ratio, 1.5), at_most(ratio, 1)),
        )
    report.notes.append(
        "The plain OPF is the product's own programme with a row for both ends of every rated branch, from a flat "
        "start; only its solver is timed, against the whole of `solve`. Without uncertainty the product's cost is "
        f"{certain:,.1f}. The referee, on the result with uncertainty: {ruling}."
    )
    return report


class _Recorder(Backend):
    """Keeps the programme that it is given, and leaves it unsolved."""

    def minimize(self, nlp: Nlp, *_: Any, **__: Any) -> PrimalDual | None:
        self.nlp = nlp
        return None


def _with_all_flow_rows(problem: Problem) -> tuple[Nlp, slice]:
    """The programme, and where the units' outputs are in it."""
    prepared, recorder = Prepared(problem), _Recorder(lambda: False)
    programme = Programme(prepared, recorder)
    programme.watched_ends[:] = np.tile(np.isfinite(problem.network.branches.rating), 2)
    programme.solve(Request(np.zeros(len(prepared.limits))), programme.flat_start(), "cold")
    return recorder.nlp, prepared.layout.p
