"""Operational limits as one normal and one emergency rating for each branch."""

import math
from collections import Counter

from scopf_daemon.formats.networks.draft import Branch
from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model, by_id
from scopf_daemon.grid.network import FlowLimit

_KINDS: dict[str, FlowLimit] = {"CURRENT": "current", "APPARENT_POWER": "apparent", "ACTIVE_POWER": "active"}
_PERMANENT, _NO_LIMIT = -1, 1e30


class Ratings:
    def __init__(self, model: Model) -> None:
        rows = [row for row in model.rows("operational_limits") if 0 < row["value"] < _NO_LIMIT]
        self._draft, self._limits = model.draft, by_id(rows, "element_id")
        self._kind = max(_KINDS, key=Counter(row["type"] for row in rows).__getitem__)
        model.draft.flow_limit = _KINDS[self._kind]

    def apply(self, branch: Branch, *ends: tuple[str, str, float]) -> None:
        """Each end is (element, side, kV), and the tightest counts. In an emergency, its longest temporary limit."""
        normal, emergency = [math.inf], [math.inf]
        for element, side, kv in ends:
            limits = [row for row in self._limits.get(element, ()) if row["side"] == side]
            kinds = {row["type"] for row in limits}
            if kinds - {self._kind}:
                kind = _KINDS[self._kind]
                self._draft.account.note(
                    f'most limits are of the kind "{kind}", and these others are taken as such', branch.id
                )
            for kind in kinds:
                per_unit = (math.sqrt(3) * kv / 1000 if kind == "CURRENT" else 1.0) / BASE_MVA
                values = {row["acceptable_duration"]: row["value"] * per_unit for row in limits if row["type"] == kind}
                normal.append(values.get(_PERMANENT, min(values.values())))
                emergency.append(values[max(values)])
        branch.rating, branch.emergency_rating = min(normal), min(emergency)
