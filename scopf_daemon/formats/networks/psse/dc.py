"""DC lines, each at its schedule. The DC side is worked in kV, kA, ohm and MW."""

import math

from scopf_daemon.formats.networks.draft import Bus, Unit
from scopf_daemon.formats.networks.psse.case import Case, reactive_ratio
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.equipment import Link

_BLOCKED, _POWER, _CURRENT = 0, 1, 2  # MDC
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # a VSC's TYPE
_BRIDGE = 3 * math.sqrt(2) / math.pi  # a bridge's no-load DC voltage over its AC voltage
_TAP_ROUNDING = 0.01  # p.u.; about one step


def add_two_terminal(case: Case, lines: list[Record]) -> None:
    head, *ends = lines
    mode, current, voltages = head.whole("MDC", _BLOCKED, range(3)), 0.0, [0.0, 0.0]
    id_, buses = case.new_id("link", head.text("NAME")), [case.bus(record, "IP") for record in ends]
    if mode != _BLOCKED and (order := head.number("SETVL")):
        # VSCHD holds at RCOMP ohm from the inverter. A negative order is the power at the inverter.
        scheduled, compounding = head.positive("VSCHD"), head.number("RCOMP", 0)
        offsets = (head.number("RDC") - compounding, -compounding)
        current = abs(order) / 1000 if mode == _CURRENT else _current(head, abs(order), scheduled, offsets[order < 0])
        voltages = [scheduled + offset * current for offset in offsets]
    for line in lines:
        line.describes(id_, in_service=current != 0 and all(bus.in_service for bus in buses))
    units = []
    for record, bus, voltage, sign in zip(ends, buses, voltages, (1, -1), strict=True):
        drawn = _drawn(case, record, bus, voltage, sign * current) / case.draft.base_mva
        q = -drawn.imag
        unit = Unit(id="", place=record.place, in_service=mode != _BLOCKED, bus=bus.id, p=-drawn.real, q=q)
        unit.q_min = unit.q_max = q
        units.append(unit)
    _add_link(
        case, head, units, None, "two-terminal DC lines keep the power, losses and reactive draw of their schedule"
    )


def add_vsc(case: Case, lines: list[Record]) -> None:
    head, *ends = lines
    kinds = [record.whole("TYPE", None, range(3)) for record in ends]
    is_on, fed_mw = head.is_on("MDC") and all(kinds), [0.0, 0.0]
    id_, buses = case.new_id("link", head.text("NAME")), [case.bus(record, "IBUS") for record in ends]
    for line in lines:
        line.describes(id_, in_service=is_on and all(bus.in_service for bus in buses))
    if is_on and kinds[0] == kinds[1]:
        ends[1].fault("TYPE", "one converter must hold the DC voltage (1), and the other the power (2)")
    elif is_on:
        at = kinds.index(_HOLDS_POWER)
        voltage, resistance, current = ends[1 - at].positive("DCSET"), head.number("RDC", 0), 0.0
        fed_mw[at] = ends[at].number("DCSET")
        for _ in range(20):  # the loss depends only slightly on the current
            current = _current(head, fed_mw[at] + _vsc_loss(ends[at], current), voltage, -resistance)
        fed_mw[1 - at] = -voltage * current - _vsc_loss(ends[1 - at], current)
    units = []
    for record, bus, mw in zip(ends, buses, fed_mw, strict=True):
        unit = Unit(id="", place=record.place, in_service=is_on, bus=bus.id)
        unit.p = mw / case.draft.base_mva
        if record.whole("MODE", 1, (1, 2)) == 1:
            unit.q_min, unit.q_max = case.limit(record, "MINQ", -9999), case.limit(record, "MAXQ", 9999)
            unit.v_set = case.set_point(unit, bus, record, "ACSET", "REMOT")
        elif is_on:
            unit.q = unit.q_min = unit.q_max = unit.p * reactive_ratio(record, "ACSET")
        _check_vsc_capability(case, record, bus, unit)
        units.append(unit)
    rating = min((size for record in ends if (size := case.limit(record, "SMAX")) > 0), default=None)
    _add_link(
        case, head, units, rating, "VSC DC lines keep the power and losses of their schedule, within MINQ to MAXQ"
    )


def add_multi_terminal(case: Case, lines: list[Record]) -> None:
    head, terminals = lines[0], [line for line in lines if line.layout.kind == "terminal"]
    for line in lines:
        line.skip_rest()
        line.describes(head.text("NAME"), in_service=False)  # The line's own warning speaks for its parts.
    if (mode := head.whole("MDC", _BLOCKED, range(3))) == _BLOCKED:
        return
    holding = [one for one in terminals if one.whole("IP") in (head.whole("VCONV"), head.whole("VCONVN", 0))]
    if not holding:
        head.fault("VCONV", "no converter of the line is at this bus")
        return
    voltage = holding[0].positive("SETVL")
    per_order = 1 / voltage if mode == _POWER else 1 / 1000
    currents = {one.line: one.number("SETVL") * per_order for one in terminals if one not in holding}
    balance = -sum(currents.values()) / len(holding)
    for record in terminals:
        bus = case.bus(record, "IP")
        drawn = _drawn(case, record, bus, voltage, currents.get(record.line, balance))
        bus.fixed_injection -= drawn / case.draft.base_mva
    case.draft.account.warn("multi-terminal DC lines are fixed injections, with no loss or outage", head.element)


def _add_link(case: Case, head: Record, units: list[Unit], rating: float | None, note: str) -> None:
    start, end = units
    name, taken = head.text("NAME"), -start.p
    limits = (taken, taken) if rating is None else (min(-rating, taken), max(rating, taken))
    link = Link(head.element, f"DC {name}", *limits, constant_loss=taken - end.p, controllable=False)
    case.draft.add_link(link, taken, start, end)
    case.note(head, note)


def _check_vsc_capability(case: Case, record: Record, bus: Bus, unit: Unit) -> None:
    by_current = math.sqrt(3) * bus.base_kv * case.limit(record, "IMAX") / 1000
    most = min((size for size in (case.limit(record, "SMAX"), by_current) if size > 0), default=math.inf)
    if math.hypot(unit.p, max(unit.q_max, -unit.q_min)) > most:
        case.warn(record, "VSC converters are not held to SMAX and IMAX, which they can reach", "PWF")


def _current(head: Record, power: float, voltage: float, resistance: float) -> float:
    """The I for which (voltage + resistance I) I is the power."""
    if (square := voltage**2 + 4 * resistance * power) < 0:
        head.fault("RDC", "the line cannot carry its scheduled power at its scheduled voltage")
        return 0.0
    return 2 * power / (voltage + math.sqrt(square))


def _vsc_loss(record: Record, current: float) -> float:
    kw = record.number("ALOSS", 0) + record.number("BLOSS", 0) * abs(current) * 1000
    return max(kw, record.number("MINLOSS", 0)) / 1000


def _drawn(case: Case, record: Record, bus: Bus, voltage: float, current: float) -> complex:
    """What a line-commutated converter takes from its bus. An inverter's current is negative.

    The firing or extinction angle follows from the file's tap and AC voltage. Where that puts it outside its range,
    the tap is taken to move until the angle is at the limit.
    """
    if not current:
        return 0j
    bridges, resistance, reactance = record.positive("NB"), record.number("RC", 0), record.number("XC", 0)
    drop = 3 / math.pi * reactance * abs(current)
    inner = voltage / bridges + 2 * resistance * current  # a bridge's DC voltage behind its resistance
    ac_kv = abs(bus.voltage) * record.positive("EBAS") * record.positive("TR", 1.0) / record.positive("TAP", 1.0)
    if inner <= drop or drop < 0:
        record.fault("XC", "the converter cannot commutate its scheduled current at its scheduled voltage")
        return 0j
    cosine = (inner + drop) / (_BRIDGE * ac_kv)
    angle = max(
        min(math.acos(min(cosine, 1)), math.radians(record.number("ANMX"))), math.radians(record.number("ANMN"))
    )
    tap, lowest, highest = record.number("TAP", 1.0), record.number("TMN", 0.51), record.number("TMX", 1.5)
    if not min(lowest, tap) - _TAP_ROUNDING <= tap * math.cos(angle) / cosine <= max(highest, tap) + _TAP_ROUNDING:
        case.warn(record, "LCC converters keep their schedule, though their taps cannot hold their angle in range")
    end = math.acos(math.cos(angle) * (inner - drop) / (inner + drop))  # the angle plus the overlap
    spread = math.cos(2 * angle) - math.cos(2 * end)
    ratio = (2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)) / spread if spread > 1e-9 else math.tan(angle)
    p = bridges * inner * current
    return complex(p, abs(p) * ratio)
