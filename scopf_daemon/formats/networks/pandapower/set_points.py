"""A result's set points, written into the net that it was found for."""

from collections.abc import Iterator

from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.pandapower.convert import read_elements
from scopf_daemon.formats.networks.pandapower.tables import Net, Row, Source
from scopf_daemon.formats.networks.pandapower.taps import shifting_positions
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.security.result import Result

Change = tuple[Row, dict[str, float]]
_UNIT_TABLES = ("ext_grid", "gen", "sgen", "storage", "xward")


def write_set_points(result: Result, net: Net) -> None:
    """The net's own results no longer hold, and are cleared. A result that does not fit changes nothing."""
    if result.status == "failed":
        raise InputError(f"the result has no set points to write: {result.reason or 'it failed'}")
    source = read_elements(net, "the net")
    network = source.draft.network()
    known = {*network.generators.ids, *source.buses}
    named = [*(unit.id for unit in result.generators), *(shed.bus for shed in result.shed)]
    named += [end for link in result.links for end in link.outputs]
    if unknown := [element for element in named if element not in known]:
        raise InputError(f"the result is not of this net, which has no {some_of(unknown)}")
    changes = [
        *_unit_changes(result, source, network),
        *_tap_changes(result, source, network),
        *_shed_changes(result, source, network),
    ]
    for table, column in {(row.table, column) for row, cells in changes for column in cells}:
        if column in net[table]:
            net[table][column] = net[table][column].astype(float)
    for row, cells in changes:
        for column, value in cells.items():
            net[row.table].at[row.index, column] = value
    for key in [key for key in net if key.startswith("res_") and hasattr(net[key], "columns")]:
        net[key] = net[key].iloc[:0]
    net["converged"] = net["OPF_converged"] = False


def _unit_changes(result: Result, source: Source, network: Network) -> Iterator[Change]:
    units, buses = {unit.id: unit for unit in result.generators}, {bus.id: bus for bus in result.buses}
    places, links = network.places, {link.id: link for link in result.links}
    if missing := [places[unit][0] for unit in units if places[unit][0] not in buses]:
        raise InputError(f"the result is not of this net: it has no voltage for {some_of(missing)}")
    for row in (row for table in _UNIT_TABLES for row in source.rows(table) if row.id in units):
        unit, bus = units[row.id], buses[places[row.id][0]]
        scaling = row.number("scaling", 1.0) or 1.0
        if row.table == "ext_grid":
            yield row, {"vm_pu": bus.set_point_pu, "va_degree": bus.va_deg}
        elif row.table == "xward":
            yield row, {"vm_pu": bus.set_point_pu}
        elif row.table == "gen":
            yield row, {"vm_pu": bus.set_point_pu, "p_mw": unit.p_mw / scaling, "scaling": scaling}
        elif row.flag("controllable") or row.number("scaling", 1.0) or unit.p_mw:
            signed = -scaling if row.table == "storage" else scaling
            yield row, {"p_mw": unit.p_mw / signed, "q_mvar": unit.q_mvar / signed, "scaling": scaling}
    for row in source.rows("dcline"):
        link = links.get(f"link:{row.index}")
        if link and link.p_from_mw is not None and link.p_to_mw is not None:
            # The sign tells pandapower which end sends, and so which bears the losses.
            sent = max(link.p_from_mw, 1e-12) if row.number("p_mw") >= 0 else min(link.p_to_mw, -1e-12)
            vm_from, vm_to = (buses[places[end][0]].set_point_pu for end in link.outputs)
            yield row, {"p_mw": sent, "vm_from_pu": vm_from, "vm_to_pu": vm_to}


def _tap_changes(result: Result, source: Source, network: Network) -> Iterator[Change]:
    own = {shifter.branch for shifter in network.shifters}
    if added := [shifter.id for shifter in result.shifters if shifter.id not in own]:
        raise InputError(f"the net has no tap changer for the shifters {some_of(added)}")
    for row in (*source.rows("trafo"), *source.rows("trafo3w")):
        taps = {one.tap for one in result.shifters if one.tap is not None and f"{one.id}:".startswith(f"{row.id}:")}
        if len(taps) > 1:
            raise InputError(f"the circuits of {row.id} are on different taps, and the net has one for all")
        if taps:
            yield row, {f"{shifting_positions(source, row)[0]}_pos": float(taps.pop())}


def _shed_changes(result: Result, source: Source, network: Network) -> Iterator[Change]:
    """The loads of a bus each give up the same part."""
    load = dict(zip(network.buses.ids, (network.buses.load.real * network.base_mva).tolist(), strict=True))
    kept = {}
    for shed in result.shed:
        if not shed.mw <= load.get(shed.bus, 0.0) * (1 + 1e-6):
            raise InputError(f"the result sheds {shed.mw:g} MW at {shed.bus}, which is more than the net has there")
        kept[shed.bus] = max(1 - shed.mw / load[shed.bus], 0.0) if shed.mw else 1.0
    parts = {consumer.id: kept[consumer.bus] for consumer in network.consumers if consumer.bus in kept}
    for row in source.rows("load"):
        if (part := parts.get(f"consumer:{row.index}")) is not None:
            yield row, {column: row.number(column) * part for column in ("p_mw", "q_mvar")}
    for row in (*source.rows("motor"), *source.rows("asymmetric_load")):
        if (part := parts.get(f"consumer:{row.id}")) is not None:
            yield row, {"scaling": row.number("scaling", 1.0) * part}
