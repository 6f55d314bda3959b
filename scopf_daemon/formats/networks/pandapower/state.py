"""What a net leaves to its power flow: which buses are supplied, the slacks' output, and the voltages."""

import cmath
import copy
import math
from collections import defaultdict, deque

from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.pandapower.branches import between
from scopf_daemon.formats.networks.pandapower.tables import Net, Row, Source, quietly, rows_of

_FOLLOWED_OPTIONS = (
    "trafo_model",
    "trafo3w_losses",
    "switch_rx_ratio",
    "distributed_slack",
    "consider_line_temperature",
)


def settle(source: Source) -> dict[str, str]:
    """Return, for each bus that is supplied, the bus that stands for its synchronous area."""
    solved = _power_flow(source)
    results = {
        f"{table}:{row.index}": row
        for table in ("bus", "ext_grid", "gen", "svc", "ssc", "vsc", "tcsc")
        for row in rows_of(solved or {}, f"res_{table}", source.draft.file)
    }
    for table in ("svc", "ssc", "vsc", "tcsc"):
        source.each(table, lambda source, row: _freeze(source, row, results.get(row.id)))
    slack_ids = {row.id for row in source.rows("gen") if row.flag("slack")} | {r.id for r in source.rows("ext_grid")}
    slacks = [unit for unit in source.draft.units if unit.id in slack_ids and _runs(source, unit)]
    part = _spread_voltages(source, slacks, results)
    _switch_off_unsupplied(source, part)
    _set_weights(source, slacks)
    if solved is None:
        _balance_without_losses(source, slacks, part)
    is_distributed = source.options.flag("distributed_slack")
    for unit in source.draft.units:
        is_solved = unit.id in results and unit.bus in results and "vm_pu" in results[unit.bus].cells
        if (unit.id in slack_ids or (unit.weight > 0 and is_distributed)) and unit.in_service and is_solved:
            unit.p = results[unit.id].number("p_mw", 0.0) / source.draft.base_mva
    _account_for_angles(source, slacks, part)
    _account_for_enforced_limits(source)
    return part


def _account_for_angles(source: Source, slacks: list[Unit], part: dict[str, str]) -> None:
    """In runpp, what flows between two slacks follows from their angles, and so changes with an outage."""
    node = source.draft.nodes()
    for unit in slacks:
        if any(part[other.bus] == part[unit.bus] and node[other.bus] != node[unit.bus] for other in slacks):
            source.draft.account.warn("slacks in one grid hold no angle, but start from their output in runpp", unit.id)
    if source.options.cells.get("calculate_voltage_angles") == "auto":
        source.options.pass_over("calculate_voltage_angles")  # It spares them only in grids that are taken as radial.


def _account_for_enforced_limits(source: Source) -> None:
    """Active set points are kept whatever the limits. Reactive limits are the study's to enforce, not the net's."""
    enforces_p = source.options.flag("enforce_p_lims")
    source.options.flag("enforce_q_lims")
    for row in (*source.rows("gen"), *source.rows("sgen")):
        mw = row.number("p_mw")
        if enforces_p and not row.number("min_p_mw", -math.inf) <= mw <= row.number("max_p_mw", math.inf):
            source.warn(row, "enforce_p_lims is not followed: units are set beyond their limits")


def _runs(source: Source, unit: Unit) -> bool:
    return unit.in_service and source.buses[unit.bus].in_service


def _power_flow(source: Source) -> Net | None:
    import pandapower

    with quietly():
        try:
            net = copy.deepcopy(source.net)
            net["user_pf_options"] = {}
            options = {key: source.options.take(key) for key in _FOLLOWED_OPTIONS if key in source.options.cells}
            pandapower.runpp(
                net, numba=False, lightsim2grid=False, voltage_depend_loads=False, max_iteration=30, **options
            )
        except Exception:  # beside diverging, it fails in any way on nets that it does not expect
            return None
    return net


def _freeze(source: Source, row: Row, result: Row | None) -> None:
    """Power electronics keep the state that the power flow gives them."""
    draft = source.draft
    if not row.in_service:
        return
    row.pass_over(*row.cells)  # pandapower's power flow has taken them.
    if result is None or ("x_ohm" if row.table == "tcsc" else "q_mvar") not in result.cells:
        source.warn(row, f"net.{row.table} is left out, since pandapower finds no power flow")
    elif row.table == "tcsc":
        start, end = source.bus(row, "from_bus"), source.bus(row, "to_bus")
        draft.branches.append(between(row, start, end, 1j * result.number("x_ohm") * draft.base_mva / start.base_kv**2))
        if row.flag("controllable", True):
            source.warn(row, "series compensators keep the reactance that they have in runpp, and regulate no flow")
    else:
        source.bus(row).fixed_injection -= complex(result.number("p_mw", 0.0), result.number("q_mvar")) / draft.base_mva
        source.warn(row, "compensators and converters keep the power that they have in runpp, and regulate nothing")


def _spread_voltages(source: Source, slacks: list[Unit], results: dict[str, Row]) -> dict[str, str]:
    """Give each bus its solved voltage, or its neighbour's across the phase shift. Returns each one's slack bus."""
    buses, neighbours = source.buses, defaultdict[str, list[tuple[str, complex]]](list)
    ties = [(one.from_bus, one.to_bus, one.tap) for one in source.draft.branches if one.in_service]
    for start, end, tap in [*ties, *((*ends, 1 + 0j) for ends in source.draft.closed_switches)]:
        if buses[start].in_service and buses[end].in_service:
            turn = cmath.rect(1, cmath.phase(tap))
            neighbours[start].append((end, 1 / turn))
            neighbours[end].append((start, turn))
    solved = {
        bus: cmath.rect(row.number("vm_pu"), math.radians(row.number("va_degree", 0.0)))
        for bus, row in results.items()
        if "vm_pu" in row.cells and bus in buses
    }
    angles = {row.id: math.radians(row.number("va_degree", 0.0)) for row in source.rows("ext_grid")}
    roots = [(unit.bus, cmath.rect(1, angles.get(unit.id, 0.0))) for unit in slacks]
    roots += solved.items()  # a converter may form a grid
    if not slacks:
        source.draft.account.note("the net has no ext_grid or slack gen in service, so all its units share the balance")
        roots += [(unit.bus, 1 + 0j) for unit in source.draft.units if _runs(source, unit)]
    part: dict[str, str] = {}

    def spread(root: str, voltage: complex) -> None:
        waiting = deque([(root, voltage)])
        while waiting:
            bus, guess = waiting.popleft()
            if bus not in part:
                part[bus] = root
                buses[bus].voltage = solved.get(bus, guess)
                waiting += [(other, buses[bus].voltage * turn) for other, turn in neighbours[bus]]

    for root, voltage in roots:
        spread(root, voltage)
    # runpp drops an island with no slack even where a DC line joins it, while the line's other end goes on running.
    converters = {unit.id: unit for unit in source.draft.units if unit.is_converter and unit.in_service}
    links = [[converters[end].bus for end in link.converters if end in converters] for link in source.draft.links]
    while beyond := [end for ends in links for end in ends if end not in part and part.keys() & ends]:
        source.draft.account.warn("islands that only a DC line joins to a slack run, unlike in runpp", beyond[0])
        spread(beyond[0], 1 + 0j)
    return part


def _switch_off_unsupplied(source: Source, part: dict[str, str]) -> None:
    draft = source.draft
    with_power = {one.bus for one in draft.consumers if one.power.real}
    with_power |= {unit.bus for unit in draft.units if unit.in_service and unit.p}
    for bus in draft.buses:
        if bus.in_service and bus.id not in part:
            bus.in_service = False
            if bus.id in with_power or bus.fixed_injection.real:
                draft.account.warn("as in pandapower, load and generation with no path to a slack are left out", bus.id)
            else:
                draft.account.note("as in pandapower, buses with no path to a slack are out of service", bus.id)


def _set_weights(source: Source, slacks: list[Unit]) -> None:
    sharing = {unit.id for unit in source.draft.units if unit.weight > 0 and _runs(source, unit)}
    if not sharing:
        for unit in slacks:
            unit.weight = 1.0
    beyond_slacks = sharing - {unit.id for unit in slacks}
    source.draft.prefers_weights = bool(beyond_slacks or source.options.flag("distributed_slack"))


def _balance_without_losses(source: Source, slacks: list[Unit], part: dict[str, str]) -> None:
    draft, lack = source.draft, defaultdict[str | None, float](float)
    for consumer in draft.consumers:
        lack[part.get(consumer.bus)] += consumer.power.real
    for bus in draft.buses:
        lack[part.get(bus.id)] += (bus.shunt - bus.fixed_injection).real
    for unit in draft.units:
        lack[part.get(unit.bus)] -= unit.p if unit.in_service else 0.0
    for unit in slacks:
        unit.p += lack[part[unit.bus]] / sum(part[other.bus] == part[unit.bus] for other in slacks)
    if slacks:
        draft.account.note(
            "pandapower finds no power flow for this net, so the slacks start from the balance without losses",
            *(unit.id for unit in slacks),
        )
