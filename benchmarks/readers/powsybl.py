"""pypowsybl's reading of XIIDM, CGMES, UCTE, PSS/E and MATPOWER's binary files, solved by OpenLoadFlow.

What a file asks for and OpenLoadFlow does by default stays on, such as remote regulation and AC emulation.
"""

import io
import logging
import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.readers.state import State
from benchmarks.support.inputs import package_folder
from scopf_daemon.grid.network import Network
from scopf_daemon.security.problem import Problem

_LOAD_FLOW = {
    "newtonRaphsonConvEpsPerEq": "1e-8",
    "slackBusPMaxMismatch": "1e-4",
    "maxNewtonRaphsonIterations": "30",
    "maxOuterLoopIterations": "100",
    "plausibleActivePowerLimit": "1e9",
    "slackDistributionFailureBehavior": "LEAVE_ON_SLACK_BUS",
}
_OUTAGES = {"contingencyPropagation": "false"}
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": "1"}
_PERMANENT = -1
_MOST_ROUNDS, _BALANCED_MW = 30, 1e-5


class Powsybl:
    shares_omissions: tuple[str, ...] = (
        "9999 MW",
        "its breakers",
        "stay at their",
        "regulate no flow",
        "vary with voltage",
        "angles",
        "swing bus",
    )

    def __init__(self, case: Path, whole: Network, problem: Problem) -> None:
        package_folder("pypowsybl")
        logging.getLogger("powsybl").setLevel(logging.CRITICAL)
        self._grid = grid = _load(case)
        self._levels = grid.get_voltage_levels().to_dict("index")
        self._ending = Path(case.name.lower().removesuffix(".gz")).suffix  # A converted file keeps its source_format.
        self._ours = _our_ids(grid, whole, self._ending)
        self._theirs = {ours: theirs for theirs, ours in reversed(self._ours.items())}
        self._legs = {group.id: group.members for group in whole.groups}
        self._limits = _limits(grid)
        # PSS/E's swing bus holds its voltage even with no reactive range. pypowsybl's reader does not know that.
        if self._ending in (".raw", ".rawx"):
            units, swing = grid.get_generators(), set(grid.get_extensions("slackTerminal").bus_id)
            for id_ in units.index[units.bus_id.isin(swing) & (units.min_q == units.max_q)]:
                grid.update_generators(id=id_, min_q=-1e6, max_q=1e6, voltage_regulator_on=True)
        self._share(dict(zip(problem.network.generators.ids, problem.participation.tolist(), strict=True)))

    def intact(self) -> State:
        import pypowsybl

        grid, modes = self._grid, pypowsybl.loadflow.VoltageInitMode
        for mode in (modes.DC_VALUES, modes.UNIFORM_VALUES):
            if (main := self._balance(_parameters(mode, with_limits=False))).status.name == "CONVERGED":
                break
        else:
            raise RuntimeError(f"{main.status.name}: {main.status_text}")
        state = State()
        for bus, row in grid.get_bus_breaker_view_buses().to_dict("index").items():
            self._add_bus(state, bus, row["voltage_level_id"], row["v_mag"])
        for element, side, row in self._ends():
            if branch := self._add_end(state, element, side, row, is_intact=True):
                mva = complex(row[f"p{side}"], row[f"q{side}"])
                state.flow[branch, self._bus(row[f"bus_breaker_bus{side}_id"])] = mva
        return state

    def _balance(self, parameters: Any) -> Any:
        """Share each area's imbalance here, since OpenLoadFlow would let no unit's output pass through 0."""
        import pypowsybl

        grid = self._grid
        area = grid.get_buses().synchronous_component
        for _ in range(_MOST_ROUNDS):
            results = pypowsybl.loadflow.run_ac(grid, parameters)
            lack = {
                one.synchronous_component_num: sum(slack.active_power_mismatch for slack in one.slack_bus_results)
                for one in results
                if one.status.name == "CONVERGED"
            }
            if max(map(abs, lack.values()), default=0.0) < _BALANCED_MW:
                break
            for table in ("generators", "batteries"):
                units = getattr(grid, f"get_{table}")()
                move = units.bus_id.map(area).map(lack).fillna(0.0) * [self._factors[id_] for id_ in units.index]
                getattr(grid, f"update_{table}")((units.target_p + move).to_frame("target_p"))
        return results[0]

    def can_take_out(self, contingency: str) -> bool:
        return contingency in self._theirs

    def after(self, contingencies: Sequence[str]) -> dict[str, State | None]:
        import pypowsybl

        analysis = pypowsybl.security.create_analysis()
        for contingency in contingencies:
            analysis.add_single_element_contingency(self._theirs[contingency], contingency)
        ends = self._ends()
        stars = sorted({element for element, side, _ in ends if side == "3"})
        analysis.add_monitored_elements(
            branch_ids=sorted({element for element, _, _ in ends}.difference(stars)),
            voltage_level_ids=list(self._levels),
            three_windings_transformer_ids=stars,
        )
        load_flow = _parameters(pypowsybl.loadflow.VoltageInitMode.DC_VALUES, with_limits=True)
        result = analysis.run_ac(self._grid, pypowsybl.security.Parameters(load_flow, provider_parameters=_OUTAGES))
        if result.pre_contingency_result.status.name != "CONVERGED":
            return {}  # It starts every outage from an intact solution with reactive limits, and has none.
        states: dict[str, State | None] = {
            name: State() if one.status.name == "CONVERGED" else None
            for name, one in result.post_contingency_results.items()
            if one.status.name != "NO_IMPACT"
        }
        for (name, _, level, bus), row in result.bus_results.to_dict("index").items():
            if state := states.get(name):
                self._add_bus(state, bus, level, row["v_mag"])
        for table, sides in ((result.branch_results, "12"), (result.three_windings_transformer_results, "123")):
            for (name, *_, element), row in zip(table.index, table.to_dict("records"), strict=True):
                for side in sides if (state := states.get(name)) else ():
                    self._add_end(state, element, side, row, is_intact=False)
        return states

    def _share(self, participation: dict[str, float]) -> None:
        units = [*self._grid.get_generators().index, *self._grid.get_batteries().index]
        self._factors = {unit: participation.get(self._ours.get(unit, ""), 0.0) for unit in units}
        units = self._grid.get_generators().index.tolist()  # pypowsybl cannot give a battery a factor.
        factors = [100 * self._factors[unit] for unit in units]
        self._grid.create_extensions(
            "activePowerControl",
            id=units,
            droop=[1.0] * len(units),
            participate=[factor > 0 for factor in factors],
            participation_factor=factors,
        )

    def _ends(self) -> list[tuple[str, str, dict[str, Any]]]:
        """Each end of a branch, with its element's row. A boundary line has one, which is numbered like the others."""
        grid = self._grid
        borders = grid.get_boundary_lines(all_attributes=True).query("not paired")
        borders = borders.rename(columns={"p": "p1", "q": "q1", "i": "i1", "bus_breaker_bus_id": "bus_breaker_bus1_id"})
        tables = (
            (grid.get_branches(all_attributes=True), "12"),
            (grid.get_3_windings_transformers(all_attributes=True), "123"),
            (borders, "1"),
        )
        return [
            (id_, side, row) for table, sides in tables for id_, row in table.to_dict("index").items() for side in sides
        ]

    def _add_bus(self, state: State, bus: str, level_id: str, kv: float) -> None:
        level = self._levels[level_id]
        values = (kv, level["low_voltage_limit"], level["high_voltage_limit"])
        state.add_bus(self._bus(bus), *(value / level["nominal_v"] for value in values))

    def _add_end(self, state: State, element: str, side: str, row: dict[str, Any], is_intact: bool) -> str | None:
        """Return the product's id of the branch, unless the end carries nothing."""
        p, q, amperes = (row[f"{quantity}{side}"] for quantity in "pqi")
        if math.isnan(p + q):
            return None
        branch = self._ours.get(element, element)
        branch = self._legs[branch][int(side) - 1] if "p3" in row and branch in self._legs else branch
        values = {"CURRENT": amperes, "APPARENT_POWER": math.hypot(p, q), "ACTIVE_POWER": abs(p)}
        for kind, normal, emergency in self._limits.get((element, side), ()):
            state.add_excess("flow", branch, values[kind] / (normal if is_intact else emergency) - 1)
        return branch

    def _bus(self, bus: str) -> str:
        is_numbered = self._ending in (".raw", ".rawx", ".mat")
        return f"bus:{re.sub(r'^(B(US-)?|VL(?=[0-9]+_))|_[0-9]+$', '', bus) if is_numbered else bus}"


def _load(case: Path) -> Any:
    import pypowsybl

    if not case.is_dir():
        own = {"matpower.import.ignore-base-voltage": "false"} if ".mat" in case.name.lower() else {}
        return pypowsybl.network.load(case, own)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        for profile in sorted(case.glob("*.[xX][mM][lL]")):
            packed.write(profile, profile.name)
    return pypowsybl.network.load_from_binary_buffer(io.BytesIO(archive.getvalue()))


def _parameters(start: Any, with_limits: bool) -> Any:
    from pypowsybl import loadflow

    return loadflow.Parameters(
        voltage_init_mode=start,
        use_reactive_limits=with_limits,
        distributed_slack=with_limits,
        balance_type=loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_PARTICIPATION_FACTOR,
        component_mode=loadflow.ComponentMode.ALL_CONNECTED,
        write_slack_bus=False,
        provider_parameters=_LOAD_FLOW | {"useActiveLimits": str(with_limits).lower()},
    )


def _limits(grid: Any) -> dict[tuple[str, str], list[tuple[str, float, float]]]:
    """By element and side, for each selected group and kind: the permanent limit, and the longest temporary one."""
    groups = defaultdict[tuple[str, str, str, str], dict[int, float]](dict)
    selected = _selected_groups(grid)
    halves = {
        row[f"boundary_line{side}_id"]: (tie, side)
        for tie, row in grid.get_tie_lines().to_dict("index").items()
        for side in "12"
    }
    for row in grid.get_loading_limits(all_attributes=True, show_inactive_sets=True).reset_index().to_dict("records"):
        if (row["element_id"], row["side"], row["group_name"]) in selected and row["value"] > 0:
            element, side = halves.get(row["element_id"], (row["element_id"], _SIDES[row["side"]]))
            groups[element, side, row["type"], row["group_name"]][row["acceptable_duration"]] = row["value"]
    limits = defaultdict(list)
    for (element, side, kind, _), values in groups.items():
        finite = {seconds: value for seconds, value in values.items() if value < 1e30} or values
        normal = finite.get(_PERMANENT, min(finite.values()))
        limits[element, side].append((kind, normal, max(normal, finite[max(finite)])))
    return limits


def _selected_groups(grid: Any) -> set[tuple[str, str, str]]:
    """Its tables mark only one group at each end, but an export can be cut down to all that are selected."""
    import pypowsybl

    text = grid.save_to_string("XIIDM", {"iidm.export.xml.only-selected-operational-limits-groups": "true"})
    limits = pypowsybl.network.load_from_string("grid.xiidm", text).get_loading_limits(show_inactive_sets=True)
    return {(element, side, group) for element, side, _, _, group in limits.index}


def _our_ids(grid: Any, whole: Network, ending: str) -> dict[str, str]:
    """The product's id of each of the peer's branches and units."""
    branches, units = grid.get_branches(all_attributes=True), grid.get_generators(all_attributes=True)
    if ending in (".raw", ".rawx"):
        elements = [*branches.index, *grid.get_3_windings_transformers().index, *units.index]
        plain = {id_: re.sub(r"^[LT]-", "branch:", re.sub(r"^B(\d+)-G", r"gen:\1-", id_)) for id_ in elements}
        return {id_: ours.replace(" ", "") for id_, ours in plain.items()}
    if ending != ".mat":
        known = set(grid.get_identifiables().index)
        ties = set(grid.get_tie_lines().index)
        return {
            id_: ours for id_, ours in sorted(whole.aliases.items(), key=lambda one: one[0] not in ties) if id_ in known
        }
    # Both keep the file's order among the elements in one place.
    waiting = defaultdict(list)
    for id_, place in whole.places.items():
        waiting[tuple(bus.replace("bus:", "BUS-") for bus in place)].append(id_)
    places = [*zip(branches.index, branches.bus_breaker_bus1_id, branches.bus_breaker_bus2_id, strict=True)]
    places += zip(units.index, units.bus_breaker_bus_id, strict=True)
    return {id_: waiting[tuple(place)].pop(0) for id_, *place in places if waiting[tuple(place)]}
