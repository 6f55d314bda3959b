"""A pandapower net as a `Network`."""

import math
from collections.abc import Mapping

from scopf_daemon.formats.networks.pandapower.branches import read_lines, read_switches
from scopf_daemon.formats.networks.pandapower.buses import read_buses, read_loads
from scopf_daemon.formats.networks.pandapower.costs import read_costs
from scopf_daemon.formats.networks.pandapower.regulation import check_regulation
from scopf_daemon.formats.networks.pandapower.state import settle
from scopf_daemon.formats.networks.pandapower.tables import Net, RowError, Source
from scopf_daemon.formats.networks.pandapower.transformers import read_transformers
from scopf_daemon.formats.networks.pandapower.units import read_units
from scopf_daemon.formats.networks.pandapower.unread import account_for_unread
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network


def from_net(net: Net, name: str = "the net") -> Network:
    """The net is not changed."""
    source = read_elements(net, name)
    try:
        check_regulation(source, settle(source))
    except RowError as error:
        raise InputError(f"{name}: {error}") from None
    source.stop_at_faults()
    account_for_unread(source)
    return source.draft.network()


def read_elements(net: Net, name: str) -> Source:
    """All that needs no power flow."""
    if not isinstance(net, Mapping) or not hasattr(net.get("bus"), "columns"):
        raise InputError(f"{name}: this is not a pandapower net: it has no table of buses")
    source = Source(net, name)
    try:
        source.header.positive("f_hz")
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
