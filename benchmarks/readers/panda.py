"""pandapower's reading of its own JSON. Its loader imports what a file names, so give it only files that you trust.

The intact grid is `runpp` as the net asks for it. pandapower's distributed slack knows neither static generators nor
active limits, so after an outage a loop around `runpp` shares the imbalance as the product's model does.
"""

import copy
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.readers.state import State
from scopf_daemon.formats.networks.pandapower.tables import quietly
from scopf_daemon.grid.arrays import Floats
from scopf_daemon.grid.network import Network
from scopf_daemon.security.problem import Problem

_SOLVER = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
_ENDS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_UNITS = ("ext_grid", "gen", "sgen", "storage")
_MOST_ROUNDS = 30
_BALANCE_TOLERANCE = 1e-5  # of the total generation


class Panda:
    shares_omissions: tuple[str, ...] = ()

    def __init__(self, case: Path, whole: Network, problem: Problem) -> None:
        import pandapower

        with quietly():
            self._net = pandapower.from_json(str(case))
        units = problem.network.generators
        limits = units.p_min * whole.base_mva, units.p_max * whole.base_mva
        self._response = dict(zip(units.ids, zip(problem.participation, *limits, strict=True), strict=True))
        self._rows: dict[str, tuple[str, int]] = {}  # of each unit, once the external grids are generators

    def intact(self) -> State:
        import pandapower

        with quietly():
            pandapower.runpp(self._net, **_SOLVER)
            state = _state(self._net)
            self._free_the_slacks()
        return state

    def can_take_out(self, contingency: str) -> bool:
        table = contingency.partition(":")[0]
        return table in (*_ENDS, *_UNITS, "switch", "link")

    def after(self, contingencies: Sequence[str]) -> dict[str, State | None]:
        with quietly():
            return {contingency: self._after(contingency) for contingency in contingencies}

    def _free_the_slacks(self) -> None:
        """Make each slack a generator at its intact output, since in the product's model none holds an angle."""
        import pandapower

        net = self._net
        self._rows = {f"{table}:{index}": (table, index) for table in _UNITS for index in net[table].index}
        net.gen["p_mw"], net.gen["scaling"] = net.res_gen.p_mw.fillna(0.0), 1.0
        for table in ("sgen", "storage"):
            net[table][["p_mw", "q_mvar"]] = net[f"res_{table}"][["p_mw", "q_mvar"]].fillna(0.0)
            net[table]["scaling"] = 1.0
        for index, grid in net.ext_grid[net.ext_grid.in_service].iterrows():
            limits = {column: grid.get(column, math.nan) for column in ("min_q_mvar", "max_q_mvar")}
            mw = np.nan_to_num(net.res_ext_grid.p_mw[index])
            self._rows[f"ext_grid:{index}"] = "gen", pandapower.create_gen(net, grid.bus, mw, grid.vm_pu, **limits)
        net.ext_grid["in_service"], net.gen["slack"] = False, False
        net.bus["in_service"] &= net.res_bus.vm_pu.notna()
        for end, sign in (("min", -1), ("max", 1)):
            net.gen[f"{end}_q_mvar"] = (
                net.gen.reindex(columns=[f"{end}_q_mvar"]).iloc[:, 0].astype(float).fillna(sign * 1e9)
            )
        net.user_pf_options = {**net.get("user_pf_options", {}), "enforce_q_lims": True, "distributed_slack": False}

    def _after(self, contingency: str) -> State | None:
        import pandapower

        net = copy.deepcopy(self._net)
        table, index, *_ = contingency.replace("link:", "dcline:").split(":")
        table, row = self._rows.get(contingency, (table, int(index)))
        if table == "switch":
            net.switch.loc[row, "closed"] = False
        elif "parallel" in net[table] and net[table].parallel[row] > 1:
            net[table].loc[row, "parallel"] -= 1
        else:
            net[table].loc[row, "in_service"] = False
        areas = _largest_parts(self._net, net)
        net.bus["in_service"] &= net.bus.index.isin([bus for area in areas for bus in area])
        net.dcline["in_service"] &= net.dcline.from_bus.map(net.bus.in_service) & net.dcline.to_bus.map(
            net.bus.in_service
        )
        try:
            balances = [_Balance(net, area, self._units_in(net, area)) for area in areas]
            start = {"init_vm_pu": net.res_bus.vm_pu.fillna(1.0), "init_va_degree": net.res_bus.va_degree.fillna(0.0)}
            for _ in range(_MOST_ROUNDS):
                _solve(net, start)
                if sum(balance.settle() for balance in balances) == len(balances):
                    return _state(net, lost=contingency)
        except (pandapower.LoadflowNotConverged, _NoSlack):
            pass
        return None

    def _units_in(self, net: Any, buses: set[int]) -> dict[tuple[str, int], tuple[float, float, float]]:
        """The participation factor and the active limits of each running unit."""
        return {
            (table, row): self._response[unit]
            for unit, (table, row) in self._rows.items()
            if unit in self._response and net[table].in_service[row] and net[table].bus[row] in buses
        }


class _NoSlack(Exception):
    """No generator is left to hold a voltage."""


class _Balance:
    """Shares one synchronous area's imbalance, and keeps its slack on a generator inside its reactive limits."""

    def __init__(self, net: Any, buses: set[int], units: dict[tuple[str, int], tuple[float, float, float]]) -> None:
        self._net, self._units = net, list(units)
        self._candidates = net.gen.index[net.gen.in_service & net.gen.bus.isin(buses)]
        self._choose_slack(net.gen.max_q_mvar - net.gen.min_q_mvar)
        self._share, self._low, self._high = np.array(list(units.values())).reshape(-1, 3).T
        if not self._share.any():
            raise _NoSlack
        self._sign = np.array([-1.0 if table == "storage" else 1.0 for table, _ in units])
        self._given = self._sign * [net[table].p_mw[row] for table, row in units]
        self._needed = self._given.sum()

    def settle(self) -> bool:
        """Return whether the last power flow stands. Otherwise prepare the next."""
        gens, solved = self._net.gen, self._net.res_gen
        here = self._candidates[gens.bus[self._candidates] == gens.bus[self._slack]]
        lack = (solved.p_mw - gens.p_mw)[here].sum()
        if abs(lack) > _BALANCE_TOLERANCE * max(abs(self._given).sum(), 1.0):
            self._needed += lack
            for (table, row), mw in zip(self._units, self._sign * self._outputs(), strict=True):
                self._net[table].loc[row, "p_mw"] = mw
            return False
        if gens.min_q_mvar[here].sum() - 1e-6 <= solved.q_mvar[here].sum() <= gens.max_q_mvar[here].sum() + 1e-6:
            return True
        self._candidates = self._candidates.difference(here)
        gens.loc[self._slack, "slack"] = False
        self._choose_slack(np.minimum(gens.max_q_mvar - solved.q_mvar, solved.q_mvar - gens.min_q_mvar))
        return False

    def _choose_slack(self, reactive_room: Any) -> None:
        if self._candidates.empty:
            raise _NoSlack
        self._slack = reactive_room[self._candidates].idxmax()
        self._net.gen.loc[self._slack, "slack"] = True

    def _outputs(self) -> Floats:
        """Units stop at their limits, and what none can cover is spread by participation."""
        is_free, outputs = self._share > 0, self._given.copy()
        while is_free.any():
            outputs += is_free * self._share * (self._needed - outputs.sum()) / self._share[is_free].sum()
            stops = is_free & (outputs > self._high if self._needed > self._given.sum() else outputs < self._low)
            if not stops.any():
                break
            outputs[stops], is_free = np.clip(outputs, self._low, self._high)[stops], is_free & ~stops
        return np.asarray(outputs + self._share * (self._needed - outputs.sum()) / self._share.sum())


def _solve(net: Any, start: dict[str, Any]) -> None:
    """From the intact voltages or, failing that, from pandapower's own first guess."""
    import pandapower

    try:
        pandapower.runpp(net, **_SOLVER, **start)
    except pandapower.LoadflowNotConverged:
        pandapower.runpp(net, **_SOLVER)


def _largest_parts(before: Any, after: Any) -> list[set[int]]:
    """Of each synchronous area, the part with most buses."""
    from pandapower.topology import connected_components, create_nxgraph

    areas, parts = (list(connected_components(create_nxgraph(net, include_dclines=False))) for net in (before, after))
    return [max((part for part in parts if part <= area), key=len) for area in areas]


def _state(net: Any, lost: str = "") -> State:
    state, bands = State(), net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float)
    bands = bands.mask(bands == [0.0, 2.0])  # pandapower fills these in where there is no limit.
    for bus, magnitude, low, high in zip(net.bus.index, net.res_bus.vm_pu[net.bus.index], *bands.T.values, strict=True):
        state.add_bus(f"bus:{bus}", magnitude, low, high)
    for table, ends in _ENDS.items():
        rows, results = net[table].to_dict("index"), net[f"res_{table}"].fillna(0.0).to_dict("index")
        for index, row in rows.items():
            _add_branch(state, net, f"{table}:{index}", ends, row, results[index], lost)
    for index in net.switch.index[net.switch.closed & (net.switch.z_ohm > 0)]:
        state.add_excess("flow", f"switch:{index}", net.res_switch.loading_percent[index] / 100 - 1)
    return state


def _add_branch(
    state: State, net: Any, id_: str, ends: Sequence[str], row: dict[str, Any], result: dict[str, float], lost: str
) -> None:
    """The product has a branch for each parallel circuit, and for each winding of three."""
    count = int(row.get("parallel", 1))
    all_circuits = [f"{id_}:{number}" for number in range(1, count + 1 + lost.startswith(f"{id_}:"))]
    circuits = [one for one in all_circuits if one != lost] if len(all_circuits) > 1 else [id_]
    allowed = row.get("max_loading_percent", 100.0)
    allowed = 100.0 if allowed is None or math.isnan(allowed) else allowed or math.inf  # As in its OPF, 0 is no limit.
    for end in ends:
        bus, mva = row[f"{end}_bus"], complex(result[f"p_{end}_mw"], result[f"q_{end}_mvar"]) / count
        loading = result.get("loading_percent", 0.0)
        if id_.startswith("trafo3w:"):
            loading = 100 * math.sqrt(3) * result[f"i_{end}_ka"] * row[f"vn_{end}_kv"] / row[f"sn_{end}_mva"]
        elif id_.startswith("impedance:"):
            loading = 100 * math.sqrt(3) * result[f"i_{end}_ka"] * net.bus.vn_kv[bus] / row["sn_mva"]
        for branch in [f"{id_}:{end}"] if id_.startswith("trafo3w:") else circuits:
            state.flow[branch, f"bus:{bus}"] = mva
            if math.isfinite(loading):
                state.add_excess("flow", branch, loading / allowed - 1)
