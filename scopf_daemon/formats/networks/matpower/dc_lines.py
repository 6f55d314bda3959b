"""MATPOWER's DC lines as links, each with two converters after the case's units."""

from dataclasses import replace
from typing import Any

import numpy as np

from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.matpower.accounting import account_for_columns
from scopf_daemon.formats.networks.matpower.tables import CaseTable
from scopf_daemon.grid.arrays import Flags, Indices
from scopf_daemon.grid.equipment import Link
from scopf_daemon.grid.network import UNLIMITED_POWER, Generators, Network


def with_links(network: Network, table: CaseTable, from_bus: Indices, to_bus: Indices, account: Account) -> Network:
    buses, base = network.buses, network.base_mva
    in_use = (table["status"] > 0) & buses.in_service[from_bus] & buses.in_service[to_bus]
    ranges = [table.range(*names, in_use) for names in (("Pmin", "Pmax"), ("QminF", "QmaxF"), ("QminT", "QmaxT"))]
    (p_min, p_max), from_q, to_q = np.clip(np.array(ranges) / base, -UNLIMITED_POWER, UNLIMITED_POWER)
    taken, loss, slope = table["Pf"] / base, table["loss0"] / base, table["loss1"]
    # MATPOWER's loss is loss1 * Pf with its sign, and a link's goes by the size of the flow. They agree one way only.
    backward = (taken < 0) & (slope != 0)
    slope, p_min, p_max = np.where(
        backward, [-slope, np.minimum(p_min, 0), np.minimum(p_max, 0)], [slope, p_min, p_max]
    )
    links = tuple(
        Link(f"link:{row}", f"{buses.names[start]} - {buses.names[end]} DC", *values)
        for row, (start, end, values) in enumerate(
            zip(from_bus, to_bus, np.column_stack([p_min, p_max, loss, slope]).tolist(), strict=True), 1
        )
    )
    received = [link.received(power) for link, power in zip(links, taken, strict=True)]  # MATPOWER too overrides Pt
    bus, p, running = _paired(from_bus, to_bus), _paired(-taken, received), _paired(in_use, in_use)
    count, q_min, q_max = len(bus), _paired(from_q[0], to_q[0]), _paired(from_q[1], to_q[1])
    # Equal limits other than 0 give a converter's fixed reactive power, such as an LCC's draw.
    q = np.where((q_min == q_max) & (q_min != 0), q_min, _paired(table["Qf"], table["Qt"]) / base)
    converters = Generators(
        ids=tuple(id_ for link in links for id_ in link.converters),
        names=tuple(f"{link.name}, {side} end" for link in links for side in ("from", "to")),
        labels=("",) * count,
        in_service=running,
        is_converter=np.ones(count, bool),
        bus=bus,
        p=p,
        q=q,
        v_set=np.where(q_min < q_max, _paired(table["Vf"], table["Vt"]), 0),
        p_min=p,
        p_max=p,
        q_min=q_min,
        q_max=q_max,
        capacity=p,
        ramp_per_minute=np.full(count, np.inf),
        weight=np.full(count, np.nan),
        cost_polynomial=np.zeros((count, 1)),
        cost_slopes=np.zeros((count, 0)),
        cost_intercepts=np.zeros((count, 0)),
    )
    if reversed_ids := [links[row].id for row in np.flatnonzero(backward & in_use)]:
        account.note("DC lines with a negative Pf gain by loss1, as in MATPOWER, and cannot turn", *reversed_ids)
    account_for_columns(account, table, [link.id for link in links], in_use, base)
    regulates = running & (q_min < q_max)
    return with_converters(_with_fixed_units(network, bus[regulates], account), links, converters, regulates)


def _with_fixed_units(network: Network, regulated: Indices, account: Account) -> Network:
    """Units at a PQ bus keep their reactive output, though a converter beside them holds the voltage."""
    units = network.generators
    is_fixed = np.isin(units.bus, regulated) & ~network.buses.holds_voltage[units.bus]
    if running := units.take(is_fixed & units.in_service).ids:
        account.note("units at a PQ bus keep their Qg beside a converter that holds the voltage", *running)
    return replace(network, generators=replace(units, v_set=np.where(is_fixed, 0, units.v_set)))


def with_converters(network: Network, links: tuple[Link, ...], converters: Generators, regulates: Flags) -> Network:
    units, count, holds_voltage = network.generators, len(converters), network.buses.holds_voltage.copy()
    holds_voltage[converters.bus[regulates]] = True
    lines = np.full((count, units.cost_slopes.shape[1]), np.nan)
    polynomial = np.zeros((count, units.cost_polynomial.shape[1]))
    converters = replace(converters, cost_polynomial=polynomial, cost_slopes=lines, cost_intercepts=lines)
    buses = replace(network.buses, holds_voltage=holds_voltage)
    return replace(network, buses=buses, generators=units.join(converters), links=network.links + links)


def _paired(at_from: Any, at_to: Any) -> Any:
    return np.column_stack([at_from, at_to]).ravel()
