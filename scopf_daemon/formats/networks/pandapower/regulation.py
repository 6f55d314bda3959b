"""Voltage targets that cannot be held as the net states them."""

import math
from collections import defaultdict
from collections.abc import Mapping

from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.pandapower.tables import Source
from scopf_daemon.grid.energizing import SAME_TARGET


def check_regulation(source: Source, part: Mapping[str, str]) -> None:
    """`part` names the synchronous area of each bus that is supplied."""
    account, node = source.draft.account, source.draft.nodes()
    in_area, at_node = defaultdict[str, list[Unit]](list), defaultdict[int, list[Unit]](list)
    for unit in source.draft.units:
        if unit.in_service and unit.v_set > 0 and unit.bus in part:
            in_area[part[unit.bus]].append(unit)
            at_node[node[unit.bus]].append(unit)
    for units in in_area.values():
        # No grid runs so, and converters write such limits where they know none.
        if all(unit.q_min == unit.q_max == 0 for unit in units):
            for unit in units:
                unit.q_min, unit.q_max = -math.inf, math.inf
                account.warn("every regulating unit has reactive limits of 0, so they are taken as unlimited", unit.id)
    for units in at_node.values():
        ids, targets = [unit.id for unit in units], [unit.v_set for unit in units]
        if all(unit.q_min == unit.q_max for unit in units):
            # pandapower can hold any other unit to its reactive limits too, but never a slack.
            say = account.warn if any(source.buses[unit.bus].is_reference for unit in units) else account.note
            say("units with no reactive range keep their reactive output, and not their voltage as in runpp", *ids)
        elif max(targets) - min(targets) > SAME_TARGET:
            account.warn("only one of the voltage targets on a bus is held", *ids)
