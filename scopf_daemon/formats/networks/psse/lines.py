"""Lines, switching devices and FACTS devices."""

from collections import defaultdict
from itertools import pairwise

from scopf_daemon.formats.networks.draft import Branch, Unit
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.grid.equipment import Group

_BYPASSED, _CONSTANT_IMPEDANCE, _CONSTANT_VOLTAGE = 2, 3, 4


def add_line(case: Case, record: Record) -> None:
    """A switching device is a line too, so that it keeps its rating and a contingency can open it."""
    start, end, circuit = case.bus(record, "I"), case.bus(record, "J"), record.text("CKT", "1")
    id_, is_switch = case.new_id("branch", start, end, circuit), record.layout.kind != "branch"
    if start is end:
        record.fault("J", "both ends are at the same bus")
    is_closed = record.whole("ST", 1, (0, 1, 2) if is_switch else (0, 1)) > 0  # 2 is stuck closed
    record.describes(id_, in_service=is_closed and start.in_service and end.in_service)
    rating, emergency_rating = case.ratings(record)
    case.draft.branches.append(
        Branch(
            id=id_,
            name=record.text("NAME", f"{start.name} - {end.name} {circuit}"),
            place=record.place,
            label=circuit,
            in_service=is_closed,
            from_bus=start.id,
            to_bus=end.id,
            impedance=complex(record.number("R", 0), record.number("X", 1e-4 if is_switch else None)),
            charging=record.number("B", 0),
            from_shunt=complex(record.number("GI", 0), record.number("BI", 0)),
            to_shunt=complex(record.number("GJ", 0), record.number("BJ", 0)),
            rating=rating,
            emergency_rating=emergency_rating,
        )
    )


def group_sections(case: Case, records: list[Record]) -> None:
    """The sections of a multi-section line are switched as one."""
    between = defaultdict(list)
    for branch in case.draft.branches if records else ():
        between[frozenset((branch.from_bus, branch.to_bus))].append(branch.id)
    for record in records:
        inner = [name for number in range(1, 10) if record.whole(name := f"DUM{number}", 0)]
        path, label = [str(abs(record.whole(name))) for name in ("I", *inner, "J")], record.text("ID", "&1")
        id_ = case.new_id("branch", path[0], path[-1], label)
        sections = [between[frozenset((f"bus:{start}", f"bus:{end}"))] for start, end in pairwise(path)]
        if all(len(found) == 1 for found in sections):
            name = f"{case.bus(record, 'I').name} - {case.bus(record, 'J').name} {label}"
            case.draft.groups.append(Group(id_, name, tuple(found[0] for found in sections)))
        else:
            case.draft.account.warn("multi-section lines that match no one chain of branches are not lost as one", id_)


def add_facts(case: Case, record: Record) -> None:
    record.skip_rest()  # A device that does anything has a warning.
    if not (mode := record.whole("MODE", 1, range(9))):
        return
    draft, start, name = case.draft, case.bus(record, "I"), record.text("NAME")
    if (q_max := case.limit(record, "SHMX", 9999)) > 0 and mode not in (6, 8):  # an IPFC's slave has no shunt
        unit = Unit(id=case.new_id("gen", "FACTS", name), name=f"FACTS {name}", place=record.place, bus=start.id)
        unit.p_max, unit.q_min, unit.q_max = 0.0, -q_max, q_max
        record.describes(unit.id, in_service=start.in_service)
        unit.v_set = case.set_point(unit, start, record, "VSET", "REMOT")
        draft.units.append(unit)
        case.warn(record, "shunt FACTS devices give up to SHMX each way, at any voltage")
    if not record.whole("J", 0):
        return
    end = case.bus(record, "J")
    record.describes(name, in_service=start.in_service and end.in_service)
    if mode in (_BYPASSED, _CONSTANT_IMPEDANCE, _CONSTANT_VOLTAGE):
        branch = Branch(
            id=case.new_id("branch", "FACTS", name),
            name=f"FACTS {name}",
            place=record.place,
            from_bus=start.id,
            to_bus=end.id,
            impedance=0j,
        )
        if mode == _CONSTANT_IMPEDANCE:
            branch.impedance = complex(record.number("SET1", 0), record.number("SET2", 0))
        draft.branches.append(branch)
        what = "a fixed impedance" if mode == _CONSTANT_IMPEDANCE else "bypassed"
        record.element = branch.id
        case.warn(record, f"series FACTS devices are taken as {what}, with no limit")
    else:
        flow = case.power(record, "PDES", "QDES")
        start.fixed_injection -= flow
        end.fixed_injection += flow
        case.warn(record, "series FACTS devices carry PDES and QDES in every state")
