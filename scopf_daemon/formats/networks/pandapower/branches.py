"""Switches, lines and impedances, and how any branch is connected."""

import cmath
import math
from dataclasses import replace
from functools import partial

from scopf_daemon.formats.networks.draft import Branch, Bus
from scopf_daemon.formats.networks.pandapower.tables import Row, RowError, Source

OpenEnds = set[tuple[str, str]]  # (element, bus)

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_MOST_CIRCUITS = 100
_RATED_CELSIUS, _RESISTANCE_PER_KELVIN = 20.0, 4e-3  # as in pandapower


def read_switches(source: Source) -> OpenEnds:
    open_ends: OpenEnds = set()
    buses_of = {
        row.id: [cell for column, cell in row.cells.items() if str(column).endswith("_bus")]
        for table in _SWITCHED.values()
        for row in source.rows(table)
    }

    def read(source: Source, row: Row) -> None:
        bus, kind, closed = source.bus(row), row.text("et"), row.flag("closed", True)
        if kind != "b" and kind not in _SWITCHED:
            raise RowError(f'et is "{kind}", and must be b, l, t or t3')
        if kind == "b" and row.number("z_ohm", 0.0) > 0:
            _switch_with_impedance(source, row, closed)
        elif closed:
            if kind == "b":
                source.draft.closed_switches.append((bus.id, source.bus(row, "element").id))
            else:
                row.pass_over("element")  # Its branch is connected, as with no switch.
            if row.number("in_ka", 0.0) > 0:
                source.warn(row, "the ratings of switches with no impedance are not monitored")
        elif kind != "b":
            element = f"{_SWITCHED[kind]}:{row.whole('element')}"
            if row.whole("bus") not in buses_of.get(element, ()):
                raise RowError(f"there is no {element} with an end at {bus.id}")
            open_ends.add((element, bus.id))

    source.each("switch", read)
    return open_ends


def read_lines(source: Source, open_ends: OpenEnds) -> None:
    source.each("line", partial(_line, open_ends=open_ends))
    source.each("impedance", _impedance)


def name_of(row: Row, *buses: Bus) -> str:
    return row.name or " - ".join(bus.name or bus.id for bus in buses)


def between(row: Row, start: Bus, end: Bus, impedance: complex) -> Branch:
    name = name_of(row, start, end)
    return Branch(
        id=row.id, name=name, in_service=row.in_service, from_bus=start.id, to_bus=end.id, impedance=impedance
    )


def rating_of(source: Source, row: Row, mva: float) -> float:
    """Of one circuit, given what it carries at full loading and nominal voltage."""
    rating = mva * row.number("df", 1.0) * row.number("max_loading_percent", 100.0) / 100
    if mva == 0:
        source.note(row, "branches with no rating have no flow limit")
    elif rating == 0:
        source.warn(row, "rated branches with a max_loading_percent or df of 0 have no flow limit")
    return rating / source.draft.base_mva or math.inf


def connect(source: Source, row: Row, branch: Branch, is_open: tuple[bool, bool]) -> list[Branch]:
    """Add each of the row's circuits. An open end gets a bus of its own, since the branch still draws current."""
    if all(is_open):
        branch.in_service = False
    elif any(is_open) and branch.in_service:
        end = "from_bus" if is_open[0] else "to_bus"
        loose = source.inner_bus(f"{branch.id}:open", f"{branch.name}, open end", source.buses[getattr(branch, end)])
        setattr(branch, end, loose.id)
    if not 1 <= (count := row.whole("parallel", 1)) <= _MOST_CIRCUITS:
        raise RowError(f"parallel is {count}, and must be from 1 to {_MOST_CIRCUITS}")
    circuits = [
        replace(branch, id=f"{branch.id}:{n}", name=f"{branch.name}, circuit {n}", label=str(n))
        for n in range(1, count + 1)
        if count > 1
    ] or [branch]
    source.draft.branches += circuits
    return circuits


def _line(source: Source, row: Row, open_ends: OpenEnds) -> None:
    start, end, km = source.bus(row, "from_bus"), source.bus(row, "to_bus"), row.number("length_km")
    ohms = start.base_kv**2 / source.draft.base_mva
    per_km = row.pair("r_ohm_per_km", "x_ohm_per_km")
    if source.options.flag("consider_line_temperature") and row.in_service:
        warming = row.number("temperature_degree_celsius") - _RATED_CELSIUS
        alpha = row.number("alpha", 0.0 if "alpha" in source.net["line"] else _RESISTANCE_PER_KELVIN)
        per_km += per_km.real * alpha * warming
    line = between(row, start, end, per_km * km / ohms)
    line.charging = math.tau * source.header.number("f_hz") * row.number("c_nf_per_km") * 1e-9 * km * ohms
    line.from_shunt = line.to_shunt = complex(row.number("g_us_per_km", 0.0) * 1e-6 * km * ohms / 2)
    line.rating = rating_of(source, row, math.sqrt(3) * start.base_kv * row.number("max_i_ka", 0.0))
    from_open, to_open = ((row.id, bus.id) in open_ends or not bus.in_service for bus in (start, end))
    connect(source, row, line, (from_open, to_open))


def _impedance(source: Source, row: Row) -> None:
    size = row.positive("sn_mva") / source.draft.base_mva
    forth, back = row.pair("rft_pu", "xft_pu"), row.pair("rtf_pu", "xtf_pu")
    if not cmath.isclose(forth, back, rel_tol=1e-6):
        source.warn(row, "impedances that differ by direction are taken at their mean")
    branch = between(row, source.bus(row, "from_bus"), source.bus(row, "to_bus"), (forth + back) / 2 / size)
    branch.from_shunt = complex(row.number("gf_pu", 0.0), row.number("bf_pu", 0.0)) * size
    branch.to_shunt = complex(row.number("gt_pu", 0.0), row.number("bt_pu", 0.0)) * size
    branch.rating = size
    source.draft.branches.append(branch)


def _switch_with_impedance(source: Source, row: Row, closed: bool) -> None:
    start, base = source.bus(row), source.draft.base_mva
    direction = complex(source.options.number("switch_rx_ratio", 2.0), 1)
    impedance = row.number("z_ohm") * direction / abs(direction) * base / start.base_kv**2
    branch = between(row, start, source.bus(row, "element"), impedance)
    branch.in_service = closed
    branch.rating = math.sqrt(3) * start.base_kv * row.number("in_ka", 0.0) / base or math.inf
    source.draft.branches.append(branch)
