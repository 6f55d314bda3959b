"""Lines, tie lines, boundary lines and transformers."""

import cmath
import math

from scopf_daemon.formats.networks.draft import Branch, Bus, Unit
from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model, Row, by_id
from scopf_daemon.formats.networks.powsybl.ratings import Ratings
from scopf_daemon.grid.equipment import Group, Shifter

Terminal = tuple[Bus, bool]
_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}


def add_branches(model: Model) -> None:
    branches = _Branches(model)
    for row in model.rows("lines"):
        branches.add_line(row)
    halves = {row["id"]: row for row in model.rows("boundary_lines")}
    for row in model.rows("tie_lines"):
        branches.add_tie_line(row, [halves.pop(row[f"boundary_line{side}_id"]) for side in "12"])
    generation = {row["id"]: row for row in model.rows("boundary_lines_generation")}
    for row in halves.values():
        branches.add_boundary_line(row, generation.get(row["id"]))
    for row in model.rows("2_windings_transformers"):
        branches.add_transformer(row)
    for row in model.rows("3_windings_transformers"):
        branches.add_star(row)


class _Branches:
    def __init__(self, model: Model) -> None:
        self._model, self._ratings = model, Ratings(model)
        self._changers = by_id(model.rows("phase_tap_changers"))
        self._steps = by_id(model.rows("phase_tap_changer_steps"))

    def add_line(self, row: Row) -> None:
        ends = [self._model.terminal(row, side) for side in "12"]
        shunts = [complex(row[f"g{side}"], row[f"b{side}"]) for side in "12"]
        branch = self._add(self._model.element("line", row), ends, complex(row["r"], row["x"]), *shunts)
        self._ratings.apply(branch, (row["id"], "1", ends[0][0].base_kv), (row["id"], "2", ends[1][0].base_kv))

    def add_tie_line(self, row: Row, halves: list[Row]) -> None:
        """Each half has its shunt at the far end from the border, so that their impedances add."""
        ends, names = [self._model.terminal(half) for half in halves], self._model.element("tie", row)
        impedance = sum((complex(half["r"], half["x"]) for half in halves), 0j)
        branch = self._add(names, ends, impedance, *(complex(half["g"], half["b"]) for half in halves))
        self._ratings.apply(branch, *((one["id"], "", end[0].base_kv) for one, end in zip(halves, ends, strict=True)))
        self._model.draft.aliases |= {half["id"]: branch.id for half in halves}

    def add_boundary_line(self, row: Row, generation: Row | None) -> None:
        model, near, names = self._model, self._model.terminal(row), self._model.element("line", row)
        border = model.inner_bus(f"{row['id']}:border", f"{names['name']}, border", near[0], near[0].base_kv)
        border.in_service, border.fixed_injection = near[1], -complex(row["p0"], row["q0"]) / BASE_MVA
        branch = self._add(names, [near, (border, near[1])], complex(row["r"], row["x"]), complex(row["g"], row["b"]))
        self._ratings.apply(branch, (row["id"], "", near[0].base_kv))
        model.draft.account.note("exchanges at the model's borders are held at the file's values", branch.id)
        if generation and not generation["voltage_regulator_on"]:
            fed = (0.0 if math.isnan(generation[key]) else generation[key] for key in ("target_p", "target_q"))
            border.fixed_injection += complex(*fed) / BASE_MVA
        elif generation:
            p, v_set = generation["target_p"] / BASE_MVA, generation["target_v"] / border.base_kv
            unit = Unit(id=f"gen:{row['id']}", name=border.name, in_service=near[1], bus=border.id, v_set=v_set)
            unit.p = unit.p_min = unit.p_max = p
            least, most = model.document.reactive_limits(row["id"], generation["target_p"])
            unit.q_min, unit.q_max = least / BASE_MVA, most / BASE_MVA
            unit.q = min(max(0.0, unit.q_min), unit.q_max)
            model.draft.units.append(unit)

    def add_transformer(self, row: Row) -> None:
        ends = [self._model.terminal(row, side) for side in "12"]
        branch = self._add_winding(self._model.element("trafo", row), ends, row, "")
        self._ratings.apply(branch, (row["id"], "1", ends[0][0].base_kv), (row["id"], "2", ends[1][0].base_kv))

    def add_star(self, row: Row) -> None:
        names, ends = self._model.element("trafo3w", row), {side: self._model.terminal(row, side) for side in _SIDES}
        star = self._model.inner_bus(names["id"], f"{names['name']}, star point", ends["1"][0], row["rated_u0"])
        star.in_service = any(is_connected for _, is_connected in ends.values())
        for side, end in ends.items():
            leg = {"id": f"{names['id']}:{side}", "name": f"{names['name']}, winding {side}"}
            branch = self._add_winding(leg, [end, (star, star.in_service)], row, side)
            self._ratings.apply(branch, (row["id"], side, end[0].base_kv))
            if end[1]:
                star.voltage = end[0].voltage / branch.tap
        self._model.draft.groups.append(Group(**names, members=tuple(f"{names['id']}:{side}" for side in _SIDES)))

    def _add_winding(self, names: Row, ends: list[Terminal], row: Row, side: str) -> Branch:
        r, x, g, b = (row[f"{part}{side}_at_current_tap"] for part in "rxgb")
        ratio = cmath.rect(row[f"rho{side}"], math.radians(row[f"alpha{side}"]))
        branch = self._add(names, ends, complex(r, x), complex(g, b) * abs(ratio) ** 2, ratio=ratio)
        for changer in self._changers.get(row["id"], ()):
            if changer["side"] == _SIDES.get(side, ""):
                self._add_shifter(branch, changer)
        return branch

    def _add_shifter(self, branch: Branch, changer: Row) -> None:
        steps = [step for step in self._steps[changer["id"]] if step["side"] == changer["side"]]
        now = next(step for step in steps if step["position"] == changer["tap"])
        steps.sort(key=lambda step: -step["alpha"])
        taps = [cmath.rect(now["rho"] / step["rho"], math.radians(now["alpha"] - step["alpha"])) for step in steps]
        r, x = branch.impedance.real / (100 + now["r"]), branch.impedance.imag / (100 + now["x"])
        impedances = tuple(complex(r * (100 + step["r"]), x * (100 + step["x"])) for step in steps)
        if steps[0]["alpha"] != steps[-1]["alpha"]:
            positions, varies = tuple(step["position"] for step in steps), len(set(impedances)) > 1
            shifter = Shifter(branch.id, tuple(branch.tap * tap for tap in taps), positions, impedances * varies)
            self._model.draft.shifters.append(shifter)

    def _add(
        self, names: Row, ends: list[Terminal], ohms: complex, near: complex, far: complex = 0j, ratio: complex = 1
    ) -> Branch:
        """An open end gets a bus of its own, since the branch still draws current."""
        in_service = ends[0][1] or ends[1][1]
        start, end = (
            self._model.inner_bus(f"{names['id']}:open", f"{names['name']}, open end", bus, bus.base_kv)
            if in_service and not is_connected
            else bus
            for bus, is_connected in ends
        )
        branch = Branch(
            **names,
            in_service=in_service,
            from_bus=start.id,
            to_bus=end.id,
            impedance=ohms * BASE_MVA / end.base_kv**2,
            tap=complex(end.base_kv / (start.base_kv * ratio)),
            from_shunt=near * start.base_kv**2 / BASE_MVA,
            to_shunt=far * end.base_kv**2 / BASE_MVA,
        )
        self._model.draft.branches.append(branch)
        return branch
