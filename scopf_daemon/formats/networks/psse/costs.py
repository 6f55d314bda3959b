"""Costs from a `.rop` file: a unit names a dispatch table, which names a cost curve."""

import math
from collections import defaultdict
from itertools import pairwise

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.draft import Unit
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.records import Record, Source
from scopf_daemon.grid.errors import InputError

_POLYNOMIAL, _LINEAR, _QUADRATIC = 1, 2, 3  # CTYP
_KINDS = {_POLYNOMIAL: "polynomial", _LINEAR: "piecewise linear", _QUADRATIC: "piecewise quadratic"}
_CHORDS = 8  # to a piece of a piecewise quadratic curve
_ROUNDING = 1e-5  # of a curve's highest cost; printed break points are seldom exactly convex

Points = list[tuple[float, float]]


def add_costs(case: Case, file: File) -> None:
    source = Source(file)
    source.take()  # the modification code
    _leave_out(case, source, "bus voltage", "adjustable shunt", "bus load", "adjustable load")
    dispatch = list(source.section("generator dispatch", "BUS GENID DISP DSPTBL"))
    tables = {one.whole("TBL"): one for one in source.section("dispatch", "TBL PMAX PMIN FUELCOST CTYP STATUS CTBL")}
    _leave_out(case, source, "reserve", "reactive capability", "adjustable reactance")
    curves = {
        _LINEAR: _curves(source, _LINEAR, "TBL LABEL NPAIRS"),
        _QUADRATIC: _curves(source, _QUADRATIC, "TBL LABEL COST NPAIRS"),
        _POLYNOMIAL: _curves(source, _POLYNOMIAL, "TBL LABEL COST COSTLIN COSTQUAD COSTEXP EXPN"),
    }
    while (record := source.take()) and record.ends_section:
        pass
    if record:
        case.draft.account.note("the reserve, flow, interface and linear constraints of the cost file are left out")

    users: dict[int, list[tuple[Unit, float]]] = defaultdict(list)
    for record in dispatch:
        if (number := record.whole("DSPTBL")) not in tables:
            record.fault("DSPTBL", f"there is no dispatch table {number}")
        elif unit := case.machine(record, "BUS", "GENID", "costs"):
            users[number].append((unit, record.number("DISP", 1.0)))
    for number, units in users.items():
        table = tables[number]
        kind, curve = table.whole("CTYP", _POLYNOMIAL, _KINDS), table.whole("CTBL")
        if curve not in curves[kind]:
            table.fault("CTBL", f"there is no {_KINDS[kind]} cost table {curve}")
            continue
        parts = [part for _, part in units] if all(part > 0 for _, part in units) else [1.0] * len(units)
        for (unit, _), part in zip(units, parts, strict=True):
            _set_cost(case, unit, table, kind, *curves[kind][curve], share=part / sum(parts))
            _note_differences(case, unit, table, is_shared=len(units) > 1)
    source.check()
    if not users:
        raise InputError(f"{file.name}: has no cost for any unit of {case.draft.file}")
    for unit in case.draft.units:
        if unit.in_service and unit.p_min < unit.p_max and not (unit.cost_polynomial or unit.cost_lines):
            case.draft.account.note("units that the cost file does not name cost nothing", unit.id)


def _leave_out(case: Case, source: Source, *sections: str) -> None:
    for section in sections:
        if list(source.section(section)):
            case.draft.account.note(f"the {section} data of the cost file are left out")


def _curves(source: Source, kind: int, layout: str) -> dict[int, tuple[Record, Points]]:
    curves = {}
    for record in source.section(f"{_KINDS[kind]} cost", layout):
        # A label may have spaces and no quotes, so the numbers count from the end.
        if (extra := len(record.fields) - len(layout.split())) > 0 and record.fields[1][:1].isalpha():
            del record.fields[2 : 2 + extra]
        count = 0 if kind == _POLYNOMIAL else record.whole("NPAIRS")
        pairs = [source.continuation(record, "MW COST") for _ in range(count)]
        points = [(pair.number("MW"), pair.number("COST")) for pair in pairs]
        for pair, (before, after) in zip(pairs[1:], pairwise(points), strict=True):
            if after[0] < before[0] or (kind == _LINEAR and after[0] == before[0] and after != before):
                pair.fault("MW", "the MW of the break points must increase")
        if kind != _POLYNOMIAL and not points:
            record.fault("NPAIRS", "the table has no point")
        curves[record.whole("TBL")] = record, points or [(0.0, 0.0)]
    return curves


def _set_cost(case: Case, unit: Unit, table: Record, kind: int, curve: Record, points: Points, *, share: float) -> None:
    """A unit with a share s of its table's output costs s C(p / s)."""
    scale, mw_per_unit = table.number("FUELCOST", 1.0) * share, case.draft.base_mva / share
    if kind == _POLYNOMIAL:
        if curve.number("COSTEXP", 0):
            curve.fault("COSTEXP", "exponential costs are not read; give a polynomial or a piecewise linear table")
        terms = (curve.number(name, 0) for name in ("COST", "COSTLIN", "COSTQUAD"))
        unit.cost_polynomial = [scale * term * mw_per_unit**power for power, term in enumerate(terms)]
        return
    if kind == _QUADRATIC:
        points = _integrated(points, curve.number("COST", 0))
        case.draft.account.note(f"piecewise quadratic costs are replaced by {_CHORDS} chords to a piece", unit.id)
    points = [(mw / mw_per_unit, cost * scale) for mw, cost in points]
    slopes = [((c1 - c0) / (p1 - p0), p0, c0) for (p0, c0), (p1, c1) in pairwise(points) if p1 > p0]
    unit.cost_lines = [(slope, cost - slope * p) for slope, p, cost in slopes] or [(0.0, points[0][1])]
    excess = max(slope * p + intercept - cost for slope, intercept in unit.cost_lines for p, cost in points)
    if excess > _ROUNDING * max(abs(cost) for _, cost in points):
        case.draft.account.note(
            "piecewise-linear costs that are not convex are replaced by their upper envelope", unit.id
        )


def _integrated(marginal: Points, cost: float) -> Points:
    """Points of the cost whose slope runs through the given ones."""
    points = [(marginal[0][0], cost)]
    for (start, low), (end, high) in pairwise(marginal):
        for chord in range(_CHORDS if end > start else 0):
            cost += (low + (high - low) * (chord + 0.5) / _CHORDS) * (end - start) / _CHORDS
            points.append((start + (end - start) * (chord + 1) / _CHORDS, cost))
    return points


def _note_differences(case: Case, unit: Unit, table: Record, *, is_shared: bool) -> None:
    if not unit.in_service:
        return
    if not table.is_on("STATUS"):
        case.draft.account.note(
            "units whose dispatch table is switched off are dispatched at its cost all the same", unit.id
        )
    limits = (("PMIN", unit.p_min), ("PMAX", unit.p_max))
    if is_shared:
        case.draft.account.note("units that share a dispatch table move apart, each at its part of the cost", unit.id)
    elif any(table.raw(name) and not math.isclose(case.per_unit(table, name), p, abs_tol=1e-4) for name, p in limits):
        case.draft.account.note("the RAW file's active limits hold where the cost file has others", unit.id)
