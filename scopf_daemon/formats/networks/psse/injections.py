"""Buses, and what stands at a single bus: loads, shunts and machines."""

import cmath
import math
from collections import defaultdict

from scopf_daemon.formats.networks.draft import Bus, Unit
from scopf_daemon.formats.networks.psse.case import ISOLATED_BUS, LOAD_BUS, SWING_BUS, Case, reactive_ratio
from scopf_daemon.formats.networks.psse.layouts import numbered
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.equipment import Consumer

_INDUCTION_POWER_FACTOR = 0.9


def add_bus(case: Case, record: Record) -> None:
    number, kind = abs(record.whole("I")), abs(record.whole("IDE", LOAD_BUS, (1, 2, 3, 4, -2)))
    if number in case.buses:
        record.fault("I", f"bus {number} is also on {case.buses[number].place}")
        return
    bus = Bus(
        id=f"bus:{number}",
        name=record.text("NAME", f"Bus {number}"),
        place=record.place,
        in_service=kind != ISOLATED_BUS,
        is_reference=kind == SWING_BUS,
        area=record.whole("AREA", 1),
        zone=record.whole("ZONE", 1),
        base_kv=record.number("BASKV", 0.0),
        shunt=case.power(record, "GL", "BL"),
        voltage=cmath.rect(record.number("VM", 1.0) or 1.0, math.radians(record.number("VA", 0.0))),
    )
    record.describes(bus.id, in_service=bus.in_service)
    _set_voltage_band(case, bus, record)
    case.buses[number], case.bus_types[bus.id] = bus, kind
    case.draft.buses.append(bus)


def _set_voltage_band(case: Case, bus: Bus, record: Record) -> None:
    default = bus.v_min, bus.v_max
    band = record.number("NVLO", bus.v_min), record.number("NVHI", bus.v_max, is_limit=True)
    if not record.raw("NVHI") or band == (0, 0):
        case.note(record, f"buses with no voltage limits get {bus.v_min} to {bus.v_max} p.u.")
    if band != (0, 0):
        bus.v_min, bus.v_max = band
    low, high = record.number("EVLO", bus.v_min), record.number("EVHI", bus.v_max, is_limit=True)
    if (low, high) in ((bus.v_min, bus.v_max), (0, 0)):
        return
    if (low > bus.v_min or high < bus.v_max) and (low, high) != default:
        case.warn(record, "emergency voltage limits are not used, though narrower than the normal ones")
    else:
        case.note(record, "emergency voltage limits are not used; contingencies.voltage_allowance widens a band")


def add_load(case: Case, record: Record) -> None:
    bus, label = case.bus(record, "I"), record.text("ID", "1")
    power, current, admittance = (case.power(record, *pair) for pair in (("PL", "QL"), ("IP", "IQ"), ("YP", "YQ")))
    if not record.is_on("STATUS"):
        record.in_service = False
        return
    record.describes(case.new_id("consumer", bus, label), in_service=bus.in_service)
    if current:
        power += current * abs(bus.voltage)
        case.warn(record, "loads of constant current draw constant power, as at the file's voltage")
    if admittance:
        bus.shunt += admittance  # YQ is negative for an inductive load, as a susceptance is
        case.note(record, "loads of constant admittance are shunts, which neither forecasts nor a load's outage change")
    generation, is_generating = case.power(record, "DGENP", "DGENQ"), record.whole("DGENF", 0, (0, 1))
    if generation and is_generating:
        power -= generation
        case.note(record, "distributed generation is taken off its load")
    elif generation and not record.raw("DGENF"):
        case.warn(record, "distributed generation with no status is off, as in PSS/E")
    case.draft.consumers.append(Consumer(record.element, f"{bus.name} load {label}", bus.id, power, label))


def add_fixed_shunt(case: Case, record: Record) -> None:
    bus, is_on = case.bus(record, "I"), record.is_on("STATUS")
    record.describes(bus.id, in_service=is_on and bus.in_service)
    bus.shunt += case.power(record, "GL", "BL") * is_on


def add_switched_shunt(case: Case, record: Record) -> None:
    bus, susceptance, is_on = case.bus(record, "I"), case.per_unit(record, "BINIT"), record.is_on("STAT")
    record.describes(bus.id, in_service=is_on and bus.in_service)
    # Unused, but a fault in them gives away a wrong revision, which would shift BINIT.
    record.whole("ADJM", 0, (0, 1))
    record.whole("SWREM", 0)
    record.number("RMPCT", 0)
    bus.shunt += 1j * susceptance * is_on
    if record.whole("MODSW", 1) and any(record.number(block, 0) for block in numbered("B", 8).split()):
        settings = f"VSWHI VSWLO NREG RMIDNT {numbered('S N B', 8)}"
        case.warn(record, "switched shunts that regulate are held at BINIT", settings)
    else:
        case.note(record, "switched shunts that are locked or have no blocks are held at BINIT")


def add_generator(case: Case, record: Record) -> None:
    bus, label, draft = case.bus(record, "I"), record.text("ID", "1"), case.draft
    unit = Unit(
        id=case.new_id("gen", bus, label),
        name=f"{bus.name} unit {label}",
        place=record.place,
        label=label,
        in_service=record.is_on("STAT"),
        bus=bus.id,
        p=case.per_unit(record, "PG"),
        q=case.per_unit(record, "QG"),
        p_min=case.limit(record, "PB", -9999),
        p_max=case.limit(record, "PT", 9999),
        q_min=case.limit(record, "QB", -9999),
        q_max=case.limit(record, "QT", 9999),
    )
    record.describes(unit.id, in_service=unit.in_service and bus.in_service)
    if is_at_load_bus := case.bus_types.get(bus.id) == LOAD_BUS:
        case.warn(record, "machines at a bus of type 1 are off, as in PSS/E, though their status is 1")
        unit.in_service = record.in_service = False
    if (mode := record.whole("WMOD", 0, range(5))) >= 2 and unit.in_service:
        q = unit.q if mode == 4 else unit.p * (ratio := reactive_ratio(record, "WPF"))
        unit.q_min, unit.q_max = (-abs(q), abs(q)) if mode == 2 else (q, q)
        if mode != 4 and ratio:
            case.warn(record, "reactive limits that follow a unit's output (WMOD 2, 3) stay as at the file's output")
    if not is_at_load_bus:
        unit.v_set = case.set_point(unit, bus, record, "VS", "IREG")
    if unit.q_min == unit.q_max and not bus.is_reference:
        if unit.in_service and unit.q != unit.q_min:
            case.note(record, "units with no reactive range hold no voltage, and give their limit in place of QG")
        unit.q = unit.q_min
    if any([record.number("RT", 0), record.number("XT", 0)]):
        case.warn(record, "step-up transformers within a generator's record are left out", "GTAP")
    case.machines.setdefault((abs(record.whole("I")), label.upper()), unit)
    case.machine_mva[unit.id] = record.number("MBASE", 0) or draft.base_mva
    draft.units.append(unit)


def free_swing_buses(case: Case) -> None:
    """PSS/E's swing bus holds its voltage whatever its limits, so files often leave them at 0."""
    at_swing_bus = defaultdict(list)
    for unit in case.draft.units:
        if unit.in_service and case.bus_types.get(unit.bus) == SWING_BUS:
            at_swing_bus[unit.bus].append(unit)
    for units in at_swing_bus.values():
        if all(unit.q_min == unit.q_max for unit in units):
            for unit in units:
                unit.q_min, unit.q_max = -math.inf, math.inf
                case.draft.account.warn("units of a swing bus with no reactive range get an unlimited one", unit.id)


def settle_voltage_set_points(case: Case) -> None:
    """A unit with a fixed reactive output has no say in the voltage that another holds at its bus."""
    running = [unit for unit in case.draft.units if unit.in_service and unit.v_set > 0]
    set_points = {unit.bus: unit.v_set for unit in running if unit.q_min < unit.q_max}
    for unit in running:
        if unit.q_min == unit.q_max:
            unit.v_set = set_points.get(unit.bus, unit.v_set)


def add_induction_machine(case: Case, record: Record) -> None:
    record.skip_rest()
    if record.is_on("STAT"):
        bus, label, p = case.bus(record, "I"), record.text("ID", "1"), case.per_unit(record, "PSET")
        id_, q = case.new_id("consumer", bus, f"M{label}"), abs(p) * math.tan(math.acos(_INDUCTION_POWER_FACTOR))
        record.describes(id_, in_service=bus.in_service)
        case.draft.consumers.append(Consumer(id_, f"{bus.name} machine {label}", bus.id, complex(p, q), f"M{label}"))
        case.warn(record, f"induction machines draw PSET at a power factor of {_INDUCTION_POWER_FACTOR}")
