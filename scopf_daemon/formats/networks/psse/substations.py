"""Substations' nodes and switches. The buses stay as the file has them, so these only tell where that is not enough."""

from collections import defaultdict

from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.formats.networks.psse.sections import SUBSTATION_PARTS


def check_substation(case: Case, lines: list[Record]) -> None:
    station, account = lines[0], case.draft.account
    nodes, switches, terminals = ([one for one in lines if one.layout.kind == kind] for kind in SUBSTATION_PARTS)
    name = station.text("NAME", station.place)
    buses = {node.whole("NI"): case.bus(node, "I") for node in nodes}
    live = {node.whole("NI") for node in nodes if node.is_on("STATUS")}
    if not nodes:
        return
    account.note("substations' nodes and switches are left out; the buses are as the file has them", name)

    # Nodes that closed switches join share one set.
    joined = {node: {node} for node in live}
    for switch in switches:
        start, end = switch.whole("NI"), switch.whole("NJ")
        switch.describes(f"{name}, nodes {start}-{end}", in_service=switch.whole("STATUS", 1) > 0)
        if switch.in_service and {start, end} <= live:
            union = joined[start] | joined[end]
            joined |= dict.fromkeys(union, union)
            if buses[start] is not buses[end]:
                account.warn("closed switches between two buses of a substation are left out", switch.element)

    sections: dict[str, set[int | None]] = defaultdict(set)
    for terminal in terminals:
        terminal.skip_rest()
        if (node := terminal.whole("NI")) not in buses:
            terminal.fault("NI", f"the substation has no node {node}")
        elif buses[node].in_service:
            sections[buses[node].id].add(min(joined[node]) if node in live else None)
    for bus, found in sections.items():
        if len(found) > 1 or None in found:
            account.warn("buses stay whole where a substation's open switches split them", bus)
