"""A pandapower net as a `Network`."""

import math
from collections.abc import Mapping

from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.pandapower.branches import read_lines, read_switches
from scopf_daemon.formats.networks.pandapower.buses import read_buses, read_loads
from scopf_daemon.formats.networks.pandapower.costs import read_costs
from scopf_daemon.formats.networks.pandapower.json_file import Unopened
from scopf_daemon.formats.networks.pandapower.state import settle
from scopf_daemon.formats.networks.pandapower.tables import Net, Row, RowError, Source
from scopf_daemon.formats.networks.pandapower.transformers import read_transformers
from scopf_daemon.formats.networks.pandapower.units import read_units
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

_READ = {
    *("bus", "switch", "line", "impedance", "trafo", "trafo3w", "dcline", "ext_grid", "gen", "sgen", "storage"),
    *("load", "motor", "asymmetric_load", "asymmetric_sgen", "shunt", "ward", "xward", "svc", "ssc", "vsc", "tcsc"),
}
# Each changes what runpp computes, once it is set to this.
_OPTIONS_NOT_FOLLOWED = {
    **dict.fromkeys(("consider_line_temperature", "tdpf", "neglect_open_switch_branches"), True),
    **dict.fromkeys(("enforce_q_lims", "enforce_p_lims"), True),
    "calculate_voltage_angles": False,
}


def from_net(net: Net, name: str = "the net") -> Network:
    """The net is not changed."""
    source = read_elements(net, name)
    try:
        settle(source)
    except RowError as error:
        raise InputError(f"{name}: {error}") from None
    source.stop_at_faults()
    _note_the_rest(source)
    network = source.draft.network()
    units = network.generators
    stuck = units.in_service & (units.v_set > 0) & ~network.regulated[units.bus]
    if not stuck.any():
        return network
    source.draft.account.note(
        "units with no reactive range keep their reactive output, and not their voltage as in runpp",
        *units.take(stuck).ids,
    )
    return source.draft.network()


def read_elements(net: Net, name: str) -> Source:
    """All that needs no power flow."""
    if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "columns"):
        raise InputError(f"{name}: this is not a pandapower net: it has no table of buses")
    source = Source(net, name)
    try:
        Row("net", 0, dict(net)).positive("f_hz")
    except RowError as error:
        raise InputError(f"{name}: {error}") from None
    source.draft.base_mva = _base_mva(source)
    read_buses(source)
    source.stop_at_faults()
    open_ends = read_switches(source)
    read_lines(source, open_ends)
    read_transformers(source, open_ends)
    read_loads(source)
    read_units(source)
    source.stop_at_faults()
    read_costs(source)
    source.stop_at_faults()
    return source


def _base_mva(source: Source) -> float:
    """By the size of the grid. Most nets leave sn_mva at 1, which suits neither tolerances nor the largest limits."""
    cells = (row.cells.get("p_mw") for table in ("load", "gen", "sgen") for row in source.rows(table))
    total = sum(abs(mw) for mw in cells if isinstance(mw, int | float))
    return 10.0 ** math.floor(math.log10(min(max(total, 1), 100)))


def _note_the_rest(source: Source) -> None:
    note = source.draft.account.note
    for key, entry in source.net.items():
        table = one_line(str(key))
        if isinstance(entry, Unopened):
            note("objects that are not plain data are not opened", f"net.{table}")
        elif key not in _READ and not table.startswith(("_", "res_")) and "in_service" in getattr(entry, "columns", ()):
            ids = [one_line(f"{table}:{index}") for index in entry.index[entry["in_service"].ne(False).fillna(True)]]
            if ids:
                note("controllers are not run" if key == "controller" else f"net.{table} is left out", *ids)
    if options := [key for key, value in _OPTIONS_NOT_FOLLOWED.items() if source.options.get(key) is value]:
        note("these user_pf_options are not followed", *options)
