"""pandapower's reading of its own JSON. Its loader imports what a file names, so give it only files that you trust."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.readers.panda_response import SOLVER, Response, Share
from benchmarks.readers.state import State
from scopf_daemon.formats.networks.pandapower.tables import quietly
from scopf_daemon.grid.network import Network
from scopf_daemon.security.problem import Problem

_ENDS = {"line": ("from", "to"), "impedance": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_CAN_BE_LOST = (*_ENDS, "switch", "ext_grid", "gen", "sgen", "storage", "link")


class Panda:
    shares_omissions: tuple[str, ...] = ()

    def __init__(self, case: Path, whole: Network, problem: Problem) -> None:
        import pandapower

        units = problem.network.generators
        shares = map(Share, problem.participation, units.p_min * whole.base_mva, units.p_max * whole.base_mva)
        with quietly():
            self._net = pandapower.from_json(str(case))
            pandapower.runpp(self._net, **SOLVER)
            self._response = Response(self._net, dict(zip(units.ids, shares, strict=True)))

    def intact(self) -> State:
        """`runpp` as the net asks for it, except that a unit with no reactive range holds no voltage."""
        gens = self._response.net.gen
        if not (gens.in_service & (gens.min_q_mvar == gens.max_q_mvar)).any():
            return _state(self._net)
        with quietly():
            solved = self._response.solve()
        if solved is None:
            return _state(self._net)
        for table in ("gen", "sgen", "storage"):
            self._response.net[table]["p_mw"] = solved[table].p_mw
        return _state(solved)

    def can_take_out(self, contingency: str) -> bool:
        return contingency.partition(":")[0] in _CAN_BE_LOST

    def after(self, contingencies: Sequence[str]) -> dict[str, State | None]:
        with quietly():
            solved = ((lost, self._response.solve(lost)) for lost in contingencies)
            return {lost: None if net is None else _state(net, lost) for lost, net in solved}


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
