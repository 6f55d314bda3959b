"""What the reproductions share: studies on changed cases, stand-in wind data, and the form of a cell."""

from dataclasses import replace
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.support.report import figure, progress
from scopf_daemon import load, solve
from scopf_daemon.demo.rts import read_series, units
from scopf_daemon.formats.files import Shelf
from scopf_daemon.formats.study import build_study
from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.network import Network
from scopf_daemon.optimize.attempts import Solution
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import KINDS
from scopf_daemon.security.problem import Problem

DRAWS = 10_000
HOUR = 12  # in the periods of RTS-GMLC's actuals
WIND_FARMS = ("317_WIND_1", "303_WIND_1", "122_WIND_1", "309_WIND_1")


def network_of(case: Path) -> Network:
    return load(case).network


def problem_on(network: Network, flow_limit: str, budget: dict[str, float], **sections: Any) -> Problem:
    """The intact grid under probability budgets, linearised as in the papers. `budget` has a "default"."""
    budgets = {kind: budget.get(kind, budget["default"]) for kind in KINDS}
    document = {
        "network": {"case": network.name, "flow_limit": flow_limit},
        "contingencies": {"include": []},
        "response": {"participation": "pmax", "losses": "reference"},
        "risk": {"model": "linear", "weighting": "probability", "budget": budgets},
    }
    return build_study(Path("reproduction"), document | sections, Shelf(Path()), network).problem()


def by(problem: Problem, name: str, **settings: Any) -> Solution:
    progress(f"  {Path(problem.network.name).stem}: {name} {settings.get('uncertainty_set', '')}")
    return solve(replace(problem, method=replace(problem.method, name=name, **settings)))


def certain(problem: Problem) -> Problem:
    return replace(problem, errors=ErrorModel.none())


def seconds(solution: Solution) -> str:
    return figure(solution.result.statistics.seconds["total"], " s")


def beside(ours: object, theirs: object) -> str:
    return f"{ours} ({theirs})"


@cache
def wind_output() -> Floats:
    """[five minutes of 2020, farm], as a part of its capacity."""
    series, capacity = read_series(date(2020, 1, 1), 366), {unit.name: unit.p_max_mw for unit in units()}
    return np.column_stack([series.actual[:, series.names.index(name)] / capacity[name] for name in WIND_FARMS])
