"""The product's model of the units' response, as outer loops around pandapower's plain power flow.

pandapower's distributed slack knows neither static generators nor active limits, and its reactive limits spare the
slack and never give a bus its voltage back.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from scopf_daemon.grid.arrays import Floats

SOLVER = {"numba": False, "lightsim2grid": False, "max_iteration": 30}
_PLAIN = {"enforce_q_lims": False, "enforce_p_lims": False, "distributed_slack": False}
_MOST_ROUNDS = 60
_MOST_RETURNS = 3  # of one generator from a reactive limit to its voltage, which ends any cycle
_BALANCE_TOLERANCE = 1e-6  # of the total generation
_LIMIT_TOLERANCE = 1e-6


class Share(NamedTuple):
    factor: float
    least_mw: float
    most_mw: float


class Response:
    """Takes a net that is solved, and makes generators of its external grids and of the ends of its DC lines."""

    def __init__(self, solved: Any, shares: Mapping[str, Share]) -> None:
        self.net = net = copy.deepcopy(solved)
        tables = ("gen", "sgen", "storage")
        self._rows = {f"{table}:{row}": (table, row) for table in tables for row in net[table].index}
        self._shares, self._links = shares, dict[str, list[int]]()
        for table in tables:
            columns = ["p_mw"] if table == "gen" else ["p_mw", "q_mvar"]
            net[table][columns], net[table]["scaling"] = net[f"res_{table}"][columns].fillna(0.0), 1.0
        for row, grid in net.ext_grid[net.ext_grid.in_service].iterrows():
            self._rows[f"ext_grid:{row}"] = "gen", self._add_generator(grid, "", net.res_ext_grid.p_mw[row])
        for row, line in net.dcline[net.dcline.in_service].iterrows():
            outputs = {end: -net.res_dcline[f"p_{end}_mw"][row] for end in ("from", "to")}
            self._links[f"link:{row}"] = [self._add_generator(line, end, mw) for end, mw in outputs.items()]
        net.ext_grid["in_service"] = net.dcline["in_service"] = False
        net.bus["in_service"] &= net.res_bus.vm_pu.notna()
        limits = net.gen.reindex(columns=["min_q_mvar", "max_q_mvar"]).astype(float)
        net.gen[limits.columns] = limits.fillna({"min_q_mvar": -1e6, "max_q_mvar": 1e6})
        options = net.user_pf_options.items()
        net.user_pf_options = {key: value for key, value in options if not key.startswith("init")} | _PLAIN
        self._areas = _parts(net)

    def solve(self, lost: str | None = None) -> Any:
        """Return a solved copy of the net, or None. Limits hold only after an outage."""
        import pandapower

        net = self._without(lost) if lost else copy.deepcopy(self.net)
        regulated = set(net.gen.bus[net.gen.in_service])
        parts = sorted(_parts(net), key=lambda part: (-len(part), not part & regulated))
        areas = [next(part for part in parts if part <= area) for area in self._areas]
        net.bus["in_service"] &= net.bus.index.isin(set().union(*areas))
        for ends in self._links.values():
            net.gen.loc[ends, "in_service"] &= bool(net.bus.in_service[net.gen.bus[ends]].all())
        balances = [_Balance(net, self._shares_in(net, area), saturates=bool(lost)) for area in areas]
        if not all(balance.is_possible for balance in balances):
            return None
        switching = _Switching(net)
        try:
            for _ in range(_MOST_ROUNDS):
                if not (slacks := switching.apply(areas)):
                    return None
                _power_flow(net)
                lacks = [(net.res_gen.p_mw - net.gen.p_mw)[at_slack].sum() for at_slack in slacks]
                moves = [balance.cover(lack) for balance, lack in zip(balances, lacks, strict=True)]
                if not any(moves) and not (lost and switching.revise()):
                    return net
        except pandapower.LoadflowNotConverged:
            pass
        return None

    def _add_generator(self, row: Any, end: str, mw: float) -> int:
        import pandapower

        bus, part = (f"{end}_bus", f"_{end}") if end else ("bus", "")
        limits = {f"{side}_q_mvar": row.get(f"{side}_q{part}_mvar", math.nan) for side in ("min", "max")}
        return int(pandapower.create_gen(self.net, row[bus], np.nan_to_num(mw), row[f"vm{part}_pu"], **limits))

    def _without(self, lost: str) -> Any:
        net, (table, index, *_) = copy.deepcopy(self.net), lost.split(":")
        table, row = self._rows.get(lost, (table, int(index)))
        if table == "link":
            net.gen.loc[self._links[lost], "in_service"] = False
        elif table == "switch":
            net.switch.loc[row, "closed"] = False
        elif "parallel" in net[table] and net[table].parallel[row] > 1:
            net[table].loc[row, "parallel"] -= 1
        else:
            net[table].loc[row, "in_service"] = False
        return net

    def _shares_in(self, net: Any, buses: set[int]) -> dict[tuple[str, int], Share]:
        return {
            (table, row): self._shares[unit]
            for unit, (table, row) in self._rows.items()
            if unit in self._shares and net[table].in_service[row] and net[table].bus[row] in buses
        }


class _Balance:
    """Shares the imbalance of one synchronous area."""

    def __init__(self, net: Any, shares: dict[tuple[str, int], Share], saturates: bool) -> None:
        self._net, self._units, self._saturates = net, list(shares), saturates
        self._factor, self._least, self._most = np.array(list(shares.values())).reshape(-1, 3).T
        self._sign = np.array([-1.0 if table == "storage" else 1.0 for table, _ in shares])
        self._given = self._sign * [net[table].p_mw[row] for table, row in shares]
        self._needed, self.is_possible = self._given.sum(), bool(self._factor.any())

    def cover(self, lack: float) -> bool:
        """Spread what the slack has taken, and return whether that was anything."""
        if abs(lack) <= _BALANCE_TOLERANCE * max(abs(self._given).sum(), 1.0):
            return False
        self._needed += lack
        for (table, row), mw in zip(self._units, self._sign * self._outputs(), strict=True):
            self._net[table].at[row, "p_mw"] = mw
        return True

    def _outputs(self) -> Floats:
        """Units stop at their limits, and what none can cover is spread by participation."""
        outputs, shares = self._given.copy(), self._factor > 0
        if self._saturates:
            given, factor, least, most = (one[shares] for one in (self._given, self._factor, self._least, self._most))
            least, most = np.minimum(least, given), np.maximum(most, given)  # A unit that is past a limit stays there.
            levels = np.sort(np.concatenate([(least - given) / factor, (most - given) / factor]))
            totals = np.clip(given + levels[:, None] * factor, least, most).sum(axis=1)
            level = np.interp(self._needed - outputs[~shares].sum(), totals, levels)
            outputs[shares] = np.clip(given + level * factor, least, most)
        return np.asarray(outputs + self._factor * (self._needed - outputs.sum()) / self._factor.sum())


class _Switching:
    """PV-PQ switching. A static generator stands in for a generator that is at a reactive limit, or has no range."""

    def __init__(self, net: Any) -> None:
        import pandapower

        self._net, gens = net, net.gen
        self._runs = (gens.in_service & gens.bus.map(net.bus.in_service)).to_numpy(bool)
        self._least, self._most = gens.min_q_mvar.to_numpy(), gens.max_q_mvar.to_numpy()
        self._side = 1 * (self._least == self._most)  # +1 or -1 at the upper or the lower limit
        self._returns = _MOST_RETURNS * (1 - self._side)
        self._stand_ins = pandapower.create_sgens(net, gens.bus.to_numpy(), 0.0)

    def apply(self, areas: list[set[int]]) -> list[Any]:
        """Return the generators at each area's slack bus, or nothing if an area has none that holds a voltage."""
        gens, sgens, slacks = self._net.gen, self._net.sgen, []
        gens["in_service"], gens["slack"] = self._runs & (self._side == 0), False
        sgens.loc[self._stand_ins, "in_service"] = self._runs & (self._side != 0)
        sgens.loc[self._stand_ins, "p_mw"] = gens.p_mw.to_numpy()
        sgens.loc[self._stand_ins, "q_mvar"] = np.where(self._side > 0, self._most, self._least)
        for area in areas:
            ranges = (gens.max_q_mvar - gens.min_q_mvar)[gens.in_service & gens.bus.isin(area)]
            if ranges.empty:
                return []
            widest = ranges.iloc[::-1].idxmax()  # The external grids come last, and win a tie.
            gens.loc[widest, "slack"] = True
            slacks.append(ranges.index[gens.bus[ranges.index] == gens.bus[widest]])
        return slacks

    def revise(self) -> bool:
        """Return whether any generator has switched."""
        net, before = self._net, self._side.copy()
        mvar, over = net.res_gen.q_mvar.to_numpy(), net.res_bus.vm_pu[net.gen.bus].to_numpy() - net.gen.vm_pu.to_numpy()
        holds = self._runs & (before == 0)
        self._side[holds & (mvar > self._most + _LIMIT_TOLERANCE)] = 1
        self._side[holds & (mvar < self._least - _LIMIT_TOLERANCE)] = -1
        returns = self._runs & (before * over > _LIMIT_TOLERANCE) & (self._returns > 0)
        self._side[returns], self._returns = 0, self._returns - returns
        return bool((self._side != before).any())


def _power_flow(net: Any) -> None:
    """A start from earlier results can put the open end of a line on the low branch of its voltage."""
    import pandapower

    try:
        pandapower.runpp(net, **SOLVER)
    except pandapower.LoadflowNotConverged:
        pandapower.runpp(net, **SOLVER, init="flat")


def _parts(net: Any) -> list[set[int]]:
    from pandapower.topology import connected_components, create_nxgraph

    return list(connected_components(create_nxgraph(net, include_dclines=False)))
