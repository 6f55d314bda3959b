"""Faults in node-breaker models. One spreads to the next breakers, while a contingency here takes out one element."""

from collections import defaultdict
from xml.etree.ElementTree import Element

from scopf_daemon.formats.networks.powsybl.model import Model
from scopf_daemon.grid.arrays import components

_SPREADS = "an outage takes out one element, though its breakers would clear more"
Edge = tuple[int, int]


def warn_of_shared_breakers(model: Model) -> None:
    terminals: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for table, sides in (("injections", ("",)), ("branches", "12"), ("3_windings_transformers", "123")):
        for row in model.rows(table):
            for side in sides:
                if row[f"connected{side}"] and row[f"node{side}"] >= 0:
                    terminals[row[f"voltage_level{side}_id"]].append((row[f"node{side}"], row["id"]))
    draft = model.draft
    studied = {one.id for kind in (draft.branches, draft.units, draft.groups, draft.links) for one in kind}
    for level in model.document.root.iter("voltageLevel"):
        if (topology := level.find("nodeBreakerTopology")) is not None and terminals[level.attrib["id"]]:
            # A tie line and its halves are listed as two elements, but are one.
            held = [(node, draft.aliases.get(id_, id_)) for node, id_ in terminals[level.attrib["id"]]]
            held += [(int(one.attrib["node"]), one.attrib["id"]) for one in topology.findall("busbarSection")]
            if found := [id_ for id_ in _spreading(topology, held) if id_ in studied]:
                draft.account.warn(_SPREADS, *found)


def _spreading(topology: Element, terminals: list[tuple[int, str]]) -> list[str]:
    """Return the equipment whose breakers enclose other equipment too, or split the rest when they open."""
    breakers, solid = list[Edge](), list[Edge]()
    for one in (*topology.findall("switch"), *topology.findall("internalConnection")):
        if one.get("open") != "true":
            interrupts = one.get("kind") == "BREAKER" and one.get("fictitious") != "true"
            (breakers if interrupts else solid).append((int(one.attrib["node1"]), int(one.attrib["node2"])))
    size = 1 + max([node for edge in breakers + solid for node in edge] + [node for node, _ in terminals])
    zone, whole = components(size, solid), components(size, solid + breakers)
    members = defaultdict(set)
    for node, id_ in terminals:
        members[zone[node]].add(id_)
    found = []
    for node, id_ in terminals:
        closed = [edge for edge in breakers if zone[node] not in zone[list(edge)]]
        others = [other for other, _ in terminals if whole[other] == whole[node] and zone[other] != zone[node]]
        splits = len(breakers) - len(closed) > 1 and len(set(components(size, solid + closed)[others])) > 1
        if splits or len(members[zone[node]]) > 1:
            found.append(id_)
    return found
