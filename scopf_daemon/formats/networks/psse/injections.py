"""Buses, and what stands at a single bus: loads, shunts and machines."""

import cmath
import math
from collections import defaultdict

from scopf_daemon.formats.networks.draft import Bus, Unit
from scopf_daemon.formats.networks.psse.case import ISOLATED_BUS, LOAD_BUS, SWING_BUS, Case, reactive_ratio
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
    band = record.number("NVLO", bus.v_min), record.number("NVHI", bus.v_max)
    if not record.raw("NVHI") or band == (0, 0):
        case.draft.account.note(f"buses with no voltage limits get {bus.v_min} to {bus.v_max} p.u.", bus.id)
    if band != (0, 0):
        bus.v_min, bus.v_max = band
    if (record.number("EVLO", band[0]), record.number("EVHI", band[1])) != band:
        case.draft.account.note(
            "emergency voltage limits are not used; contingencies.voltage_allowance widens a band", bus.id
        )
    case.buses[number], case.bus_types[bus.id] = bus, kind
    case.draft.buses.append(bus)


def add_load(case: Case, record: Record) -> None:
    bus, label, draft = case.bus(record, "I"), record.text("ID", "1"), case.draft
    power, current, admittance = (case.power(record, *pair) for pair in (("PL", "QL"), ("IP", "IQ"), ("YP", "YQ")))
    if not record.is_on("STATUS"):
        return
    id_ = case.new_id("consumer", bus, label)
    if current:
        power += current * abs(bus.voltage)
        draft.account.note("loads of constant current draw constant power, as at the file's voltage", id_)
    if admittance:
        bus.shunt += admittance  # YQ is negative for an inductive load, as a susceptance is
        draft.account.note(
            "loads of constant admittance are shunts, which neither forecasts nor a load's outage change", id_
        )
    if (generation := case.power(record, "DGENP", "DGENQ")) and record.is_on("DGENF"):
        power -= generation
        draft.account.note("distributed generation is taken off its load", id_)
    draft.consumers.append(Consumer(id_, f"{bus.name} load {label}", bus.id, power, label))


def add_fixed_shunt(case: Case, record: Record) -> None:
    case.bus(record, "I").shunt += case.power(record, "GL", "BL") * record.is_on("STATUS")


def add_switched_shunt(case: Case, record: Record) -> None:
    bus, susceptance = case.bus(record, "I"), case.per_unit(record, "BINIT")
    # Unused, but a fault in them gives away a wrong revision, which would shift BINIT.
    record.whole("ADJM", 0, (0, 1))
    record.whole("SWREM", 0)
    record.number("RMPCT", 0)
    if record.is_on("STAT"):
        bus.shunt += 1j * susceptance
        case.draft.account.note("switched shunts are held at BINIT", bus.id)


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
        p_min=case.per_unit(record, "PB", -9999),
        p_max=case.per_unit(record, "PT", 9999),
        q_min=case.per_unit(record, "QB", -9999),
        q_max=case.per_unit(record, "QT", 9999),
    )
    mode = record.whole("WMOD", 0, range(5))
    if mode >= 2 and unit.in_service:
        q = unit.q if mode == 4 else unit.p * reactive_ratio(record, "WPF")
        unit.q_min, unit.q_max = (-abs(q), abs(q)) if mode == 2 else (q, q)
        draft.account.note("units with WMOD 2 to 4 keep the reactive limits that go with the file's output", unit.id)
    if case.bus_types.get(bus.id) != LOAD_BUS:
        unit.v_set = case.set_point(unit, bus, record, "VS", "IREG")
    elif unit.in_service:
        draft.account.note("units in service at a bus of type 1 run, and hold no voltage", unit.id)
    if unit.q_min == unit.q_max and not bus.is_reference:
        unit.q = unit.q_min
    if unit.in_service and (record.number("RT", 0) or record.number("XT", 0)):
        draft.account.note("step-up transformers within a generator's record are left out", unit.id)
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
                case.draft.account.note("units of a swing bus with no reactive range get an unlimited one", unit.id)


def add_induction_machine(case: Case, record: Record) -> None:
    if record.is_on("STAT"):
        bus, label, p = case.bus(record, "I"), record.text("ID", "1"), case.per_unit(record, "PSET")
        id_, q = case.new_id("consumer", bus, f"M{label}"), abs(p) * math.tan(math.acos(_INDUCTION_POWER_FACTOR))
        case.draft.consumers.append(Consumer(id_, f"{bus.name} machine {label}", bus.id, complex(p, q), f"M{label}"))
        case.draft.account.note(f"induction machines draw PSET at a power factor of {_INDUCTION_POWER_FACTOR}", id_)
