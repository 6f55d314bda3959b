"""PSS/E RAW and RAWX files, with costs from `.rop` and participation from `.inl`."""

import math

from scopf_daemon.formats.archives import first_character
from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.case_files import format_of
from scopf_daemon.formats.networks.draft import Draft
from scopf_daemon.formats.networks.psse import change_case, dc, injections, lines, substations, transformers
from scopf_daemon.formats.networks.psse.accounting import account_for
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.costs import add_costs
from scopf_daemon.formats.networks.psse.free_format import TextSource
from scopf_daemon.formats.networks.psse.rawx import read_rawx
from scopf_daemon.formats.networks.psse.records import Record
from scopf_daemon.formats.networks.psse.response import add_response
from scopf_daemon.formats.networks.psse.sections import Sections, read_header, read_sections, stated_revision
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

_DISTINCT_REVISIONS = (33, 35, 34, 31, 30, 29)  # the commonest first; 33 takes in 32


def parse_psse(raw: File, costs: File | None = None, response: File | None = None) -> Network:
    if format_of(raw) == "rawx" or first_character(raw.content) == b"{":
        sections, case = _with_case(read_rawx(raw))
    elif revision := stated_revision(read_header(TextSource(raw))):
        sections, case = _with_case(read_sections(TextSource(raw), revision))
    else:
        sections, case = _read_as_any(raw)
    if costs:
        add_costs(case, costs)
    if response:
        add_response(case, response, sections.title, has_costs=costs is not None)
    return case.draft.network()


def _read_as_any(raw: File) -> tuple[Sections, Case]:
    errors = []
    for revision in _DISTINCT_REVISIONS:
        try:
            sections, case = _with_case(read_sections(TextSource(raw), revision))
        except InputError as error:
            errors.append(error)
        else:
            case.draft.account.note(f"the file states no revision; it is read as {revision}, which its records fit")
            return sections, case
    advice = f"{raw.name}: states no revision and fits none; give REV as the third field of its first line"
    raise InputError(f"{advice}. Read as {_DISTINCT_REVISIONS[0]}:\n{errors[0]}")


def _with_case(sections: Sections) -> tuple[Sections, Case]:
    if not sections.header.whole("IC", 0, (0, 1)):
        return sections, _read_case(sections)
    try:
        case = _read_case(sections)
        network = case.draft.network()
    except InputError as error:
        raise change_case.refusal(sections, f"Read as one:\n{error}") from None
    change_case.check_is_whole(sections, network)
    case.draft.account.note("IC = 1 marks changes to another case, but the file holds a whole one, and is read so")
    return sections, case


def _read_case(sections: Sections) -> Case:
    source = sections.header.source
    case = Case(Draft(source.name, sections.header.positive("SBASE", 100.0)))
    for section, add in (
        ("bus", injections.add_bus),
        ("load", injections.add_load),
        ("fixed shunt", injections.add_fixed_shunt),
        ("generator", injections.add_generator),
        ("branch", lines.add_line),
        ("system switching device", lines.add_line),
        ("area", _add_area),
        ("switched shunt", injections.add_switched_shunt),
        ("induction machine", injections.add_induction_machine),
    ):
        for record in sections.first_lines(section):
            add(case, record)
    injections.free_swing_buses(case)
    line_count = len(case.draft.branches)
    tables = transformers.read_tables(sections.records["impedance correction"], are_complex=sections.revision >= 34)
    for records in sections.records["transformer"]:
        transformers.add_transformer(case, records, tables)
    _set_flow_limit(case, sections.header, line_count)
    lines.group_sections(case, sections.first_lines("multi-section line"))
    for section, add_lines in (
        ("two-terminal DC", dc.add_two_terminal),
        ("VSC DC", dc.add_vsc),
        ("multi-terminal DC", dc.add_multi_terminal),
        ("GNE", _leave_out_gne),
        ("substation", substations.check_substation),
    ):
        for records in sections.records[section]:
            add_lines(case, records)
    for record in sections.first_lines("FACTS"):
        lines.add_facts(case, record)
    injections.settle_voltage_set_points(case)
    for warning in sections.warnings:
        case.draft.account.warn(warning)
    sections.header.skip("REV")
    source.check()
    account_for(source, case.draft.account)
    return case


def _add_area(case: Case, record: Record) -> None:
    number = record.whole("I")
    if name := record.text("ARNAME"):
        case.draft.area_names[number] = name
    if record.number("PDES", 0):
        case.draft.account.note("the scheduled interchange of areas is not held", str(number))


def _leave_out_gne(case: Case, device: list[Record]) -> None:
    if all(line.raw("STAT") != "0" for line in device):
        case.draft.account.warn("GNE devices are left out, with their power", device[0].text("NAME", device[0].place))
    for line in device:
        line.skip_rest()


def _set_flow_limit(case: Case, header: Record, line_count: int) -> None:
    """The file gives the unit of ratings for lines and transformers apart, and a network has one for all."""
    draft = case.draft
    for_lines, for_transformers = header.number("NXFRAT", 0) > 0, header.number("XFRRAT", 0) > 0
    rated_lines, rated_transformers = (
        [branch.id for branch in branches if branch.in_service and branch.rating < math.inf]
        for branches in (draft.branches[:line_count], draft.branches[line_count:])
    )
    by_current = for_transformers if rated_transformers and not rated_lines else for_lines
    draft.flow_limit = "current" if by_current else "apparent"
    if by_current != for_transformers and rated_transformers:
        stated, used = ("MVA", "current") if by_current else ("current", "MVA")
        draft.account.warn(
            f"transformers' ratings are in {stated}, but limit {used} as the lines' do", *rated_transformers
        )
