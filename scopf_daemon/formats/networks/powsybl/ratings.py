"""Operational limits as one normal and one emergency rating for each branch."""

import math
from collections import Counter
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from scopf_daemon.formats.networks.draft import Branch
from scopf_daemon.formats.networks.powsybl.model import BASE_MVA, Model
from scopf_daemon.grid.network import FlowLimit

_KINDS: dict[str, FlowLimit] = {
    "currentLimits": "current",
    "apparentPowerLimits": "apparent",
    "activePowerLimits": "active",
}
_TABLE_KINDS = {"CURRENT": "current", "APPARENT_POWER": "apparent", "ACTIVE_POWER": "active"}
_NO_LIMIT = 1e30
_FAR_LOOSER = 1.25  # A limit of another kind that is this much looser cannot be the first to bind.


class Ratings:
    def __init__(self, model: Model) -> None:
        self._account, self._document = model.draft.account, model.document
        self._takes_all = model.is_cgmes  # CGMES has no selection: every set of limits holds.
        rows = model.rows("operational_limits", show_inactive_sets=self._takes_all)
        counts = Counter(_TABLE_KINDS.get(row["type"]) for row in rows if 0 < row["value"] < _NO_LIMIT)
        self._kind = model.draft.flow_limit = max(_KINDS.values(), key=counts.__getitem__)

    def apply(self, branch: Branch, *ends: tuple[str, str, float]) -> None:
        """Each end is (element, side, kV). The tightest of all selected groups at all ends counts."""
        found = []
        for element, side, kv in ends:
            selected, others = self._document.limit_groups(element, side)
            if self._takes_all:
                selected, others = selected + others, []
            found += (own := [one for group in selected for one in self._ratings(branch, group, kv)])
            unselected = sum(any(limits.tag in _KINDS for limits in group) for group in others)
            if own or not branch.in_service:
                self._account.unused("operationalLimitsGroup (not selected)", unselected, harmless=True)
            elif unselected:
                self._account.warn("ends of branches have groups of limits, but none is selected", branch.id)
        if not found:
            return
        branch.rating, branch.emergency_rating = min(one[1] for one in found), min(one[2] for one in found)
        # Apparent power is never under active power, so taking the one for the other errs on the safe side.
        safe = {self._kind, "active"} if self._kind == "apparent" else {self._kind}
        for kind, normal, emergency in found:
            if kind != self._kind:
                binds = min(normal / branch.rating, emergency / branch.emergency_rating) < _FAR_LOOSER
                matters = kind not in safe and (binds or self._kind == "active") and branch.in_service
                tell = self._account.warn if matters else self._account.note
                tell(f'limits of the kind "{kind}" are taken as "{self._kind}", the commonest kind', branch.id)

    def _ratings(self, branch: Branch, group: Element, kv: float) -> Iterator[tuple[FlowLimit, float, float]]:
        """In an emergency, the temporary limit that may last longest holds."""
        for limits in (one for one in group if one.tag in _KINDS):
            values = {
                float(one.get("acceptableDuration", math.inf)): float(one.get("value", math.inf))
                for one in limits.findall("temporaryLimit")
            }
            values[-1] = float(limits.get("permanentLimit", math.inf))
            if branch.in_service and 0 in values.values():
                self._account.warn("limits of 0 are taken as no limit", branch.id)
            if values := {duration: value for duration, value in values.items() if 0 < value < _NO_LIMIT}:
                kind = _KINDS[limits.tag]
                if values[max(values)] < values.get(-1, 0):
                    self._account.note("temporary limits under the permanent one are passed over", branch.id)
                per_unit = (math.sqrt(3) * kv / 1000 if kind == "current" else 1.0) / BASE_MVA
                yield kind, values.get(-1, min(values.values())) * per_unit, values[max(values)] * per_unit
                self._account.unused(
                    "temporaryLimit (shorter ones)", max(len(values.keys() - {-1}) - 1, 0), harmless=True
                )
