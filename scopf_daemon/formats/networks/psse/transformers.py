"""Transformers. PSS/E's model is bus I, ratio t1:1, impedance, ratio 1:t2, bus J; three windings meet in a star."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from scopf_daemon.formats.networks.draft import Branch, Bus
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.layouts import Layout
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.equipment import Group, Shifter

Table = list[tuple[float, complex]]  # ratio or angle, and the factor on the impedance there

_PAIRS = ("1-2", "2-3", "3-1")
_WINDING_OUT = {2: 2, 3: 3, 4: 1}  # by STAT
_SHIFTING = (3, 5)  # COD
_MOST_TAPS = 9999
_CONTROL_SETTINGS = "CONT NOD RMA RMI VMA VMI NTP CR CX CNXA"


@dataclass
class _Winding:
    record: Record
    bus: Bus
    ratio: float  # per unit of the bus's base voltage
    table: Table

    @property
    def degrees(self) -> float:
        return self.record.number("ANG", 0)

    @property
    def shifts(self) -> bool:
        return abs(self.record.whole("COD", 0)) in _SHIFTING

    def correction(self, degrees: float) -> complex:
        if not self.table:
            return 1
        points, factors = zip(*self.table, strict=True)
        by_angle = self.shifts or points[0] <= 0  # no ratio is that low
        return complex(np.interp(degrees if by_angle else self.ratio, points, factors))


def read_tables(records: list[list[Record]], *, are_complex: bool) -> dict[int, Table]:
    parts, tables = ("T", "F", "ImF") if are_complex else ("T", "F"), {}
    for lines in records:
        table: Table = []
        for line in lines:
            count = range(len(table) + 1, len(table) + 1 + len(line.fields) // len(parts))
            names = "I " * (line is lines[0]) + " ".join(f"{part}{at}" for at in count for part in parts)
            line.layout = Layout.of("impedance correction", names)
            for at in count:
                point = line.number(f"T{at}", 0), complex(line.number(f"F{at}", 0), line.number(f"ImF{at}", 0))
                table += [point] * bool(point[1])
        tables[lines[0].whole("I")] = sorted(table, key=lambda point: point[0])
    return tables


def add_transformer(case: Case, lines: list[Record], tables: dict[int, Table]) -> None:
    head, between, *records = lines
    buses, circuit = [case.bus(head, end) for end in "IJK"[: len(records)]], head.text("CKT", "1")
    if len({bus.id for bus in buses}) < len(buses):
        head.fault("J" if buses[0].id == buses[1].id else "K", "two windings are at the same bus")
    id_ = case.new_id("branch", *buses, circuit)
    name = head.text("NAME", f"{' - '.join(bus.name for bus in buses)} {circuit}")
    for line in lines:
        line.describes(id_, in_service=head.whole("STAT", 1) != 0 and sum(bus.in_service for bus in buses) > 1)
    first = len(case.draft.branches)
    if len(records) == 2:
        # All that the second winding has is its ratio.
        windings, ratio = [_winding(case, head, records[0], buses[0], tables)], _ratio(case, head, records[1], buses[1])
        branch = _branch(case, head, windings[0], id_, name, buses[1], head.is_on("STAT"))
        _set_taps(case, branch, windings[0], _impedance(case, head, between, "1-2") * ratio**2, ratio)
    else:
        windings = [_winding(case, head, record, bus, tables) for record, bus in zip(records, buses, strict=True)]
        _add_star(case, head, between, windings, id_, name)
    case.draft.branches[first].from_shunt = _magnetising(case, head, between, windings[0])


def _add_star(case: Case, head: Record, between: Record, windings: list[_Winding], id_: str, name: str) -> None:
    status, first = head.whole("STAT", 1, range(5)), windings[0]
    closed = [status != 0 and _WINDING_OUT.get(status) != number for number in (1, 2, 3)]
    voltage = cmath.rect(between.number("VMSTAR", 1.0), math.radians(between.number("ANSTAR", 0)))
    if voltage in (0, 1):
        voltage = first.bus.voltage / cmath.rect(first.ratio, math.radians(first.degrees))
    star = Bus(
        id=id_.replace("branch:", "bus:", 1),
        name=f"{name}, star point",
        place=head.place,
        in_service=any(on and winding.bus.in_service for on, winding in zip(closed, windings, strict=True)),
        area=first.bus.area,
        zone=first.bus.zone,
        base_kv=first.bus.base_kv,
        v_min=0.0,
        v_max=math.inf,
        voltage=voltage,
    )
    case.draft.buses.append(star)
    pairs = [_impedance(case, head, between, pair) for pair in _PAIRS]
    if head.whole("ZCOD", 0, (0, 1)):  # the tables are for the impedances between buses, not for the legs
        for at, winding in enumerate(windings):
            pairs[at] *= winding.correction(winding.degrees)
            winding.table = []
    for at, winding in enumerate(windings):
        leg = _branch(case, head, winding, f"{id_}:{at + 1}", f"{name}, winding {at + 1}", star, closed[at])
        _set_taps(case, leg, winding, (pairs[at] + pairs[at - 1] - pairs[at - 2]) / 2, 1.0)
    case.draft.groups.append(Group(id_, name, tuple(f"{id_}:{number}" for number in (1, 2, 3))))


def _branch(case: Case, head: Record, winding: _Winding, id_: str, name: str, end: Bus, is_on: bool) -> Branch:
    branch = Branch(
        id=id_,
        name=name,
        place=head.place,
        label=head.text("CKT", "1"),
        in_service=is_on,
        from_bus=winding.bus.id,
        to_bus=end.id,
        impedance=0j,
    )
    winding.record.describes(id_, in_service=is_on and winding.bus.in_service and end.in_service)
    branch.rating, branch.emergency_rating = case.ratings(winding.record)
    case.draft.branches.append(branch)
    return branch


def _set_taps(case: Case, branch: Branch, winding: _Winding, impedance: complex, far_ratio: float) -> None:
    record, ratio = winding.record, winding.ratio / far_ratio
    branch.tap = cmath.rect(ratio, math.radians(winding.degrees))
    branch.impedance = impedance * winding.correction(winding.degrees)
    # A tap changer that is to hold a voltage does nothing if no bus is named.
    if (control := record.whole("COD", 0)) > 1 or (control == 1 and record.whole("CONT", 0)):
        what = "phase shifters do not hold their flow" if winding.shifts else "tap changers stay at the file's ratio"
        case.warn(record, what, _CONTROL_SETTINGS)
    if winding.shifts and (low := record.number("RMI", 0)) < (high := record.number("RMA", 0)):
        angles = np.linspace(low, high, min(max(record.whole("NTP", 33), 2), _MOST_TAPS)).tolist()
        taps = tuple(cmath.rect(ratio, math.radians(angle)) for angle in angles)
        impedances = tuple(impedance * winding.correction(angle) for angle in angles if winding.table)
        case.draft.shifters.append(Shifter(branch.id, taps, impedances=impedances))


def _winding(case: Case, head: Record, record: Record, bus: Bus, tables: dict[int, Table]) -> _Winding:
    if (number := record.whole("TAB", 0)) and number not in tables:
        record.fault("TAB", f"there is no impedance correction table {number}")
    return _Winding(record, bus, _ratio(case, head, record, bus), tables.get(number, []))


def _ratio(case: Case, head: Record, record: Record, bus: Bus) -> float:
    code = head.whole("CW", 1, (1, 2, 3))
    if code == 2 and bus.base_kv <= 0:
        record.fault("WINDV", f"is in kV (CW 2), but {bus.id} has no base voltage")
        return 1.0
    unit = bus.base_kv if code == 2 else 1.0
    if record.number("WINDV", unit):
        ratio = record.positive("WINDV", unit) / unit
    else:  # MATPOWER writes this for a phase shifter, as its own ratio of 0 means 1.
        ratio = 1.0
        case.note(record, "windings with a WINDV of 0 have its default, the nominal ratio")
    return ratio * (_nominal(record, bus) if code == 3 else 1)


def _nominal(record: Record, bus: Bus) -> float:
    """A winding's nominal voltage over its bus's base voltage."""
    if not record.number("NOMV", 0):
        return 1.0
    if bus.base_kv <= 0:
        record.fault("NOMV", f"is in kV, but {bus.id} has no base voltage")
        return 1.0
    return record.positive("NOMV") / bus.base_kv


def _impedance(case: Case, head: Record, between: Record, pair: str) -> complex:
    """On the system's MVA base. The ratios on both sides see to the voltage base."""
    code, base_mva = head.whole("CZ", 1, (1, 2, 3)), case.draft.base_mva
    r, x = between.number(f"R{pair}", 0), between.number(f"X{pair}")
    if code == 1:
        return complex(r, x)
    own_mva = between.positive(f"SBASE{pair}", base_mva)
    if code == 3:  # load loss in W, and the impedance's size
        r /= 1e6 * own_mva
        x = math.copysign(_other_part(x, r, between, f"X{pair}", "impedance is less than the load loss"), x)
    return complex(r, x) * base_mva / own_mva


def _magnetising(case: Case, head: Record, between: Record, winding: _Winding) -> complex:
    first, second, base_mva = head.number("MAG1", 0), head.number("MAG2", 0), case.draft.base_mva
    if head.whole("CM", 1, (1, 2)) == 1 or not (first or second):
        return complex(first, second)
    # No-load loss in W and exciting current, at the winding's nominal voltage.
    g, size = first / 1e6 / base_mva, second * between.positive("SBASE1-2", base_mva) / base_mva
    b = _other_part(size, g, head, "MAG2", "exciting current is less than the no-load loss") if size else 0.0
    return complex(g, -b) / _nominal(winding.record, winding.bus) ** 2


def _other_part(size: float, real: float, record: Record, name: str, complaint: str) -> float:
    if abs(real) > 1.05 * abs(size):  # files print these to few digits
        record.fault(name, f"the {complaint} needs")
    return math.sqrt(max(size**2 - real**2, 0))
