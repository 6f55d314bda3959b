"""PSS/E RAW files, with costs from `.rop` and participation from `.inl`."""

from scopf_daemon.formats.files import File
from scopf_daemon.formats.networks.draft import Draft
from scopf_daemon.formats.networks.psse import dc, injections, lines, transformers
from scopf_daemon.formats.networks.psse.case import Case
from scopf_daemon.formats.networks.psse.costs import add_costs
from scopf_daemon.formats.networks.psse.records import Record, Source
from scopf_daemon.formats.networks.psse.response import add_response
from scopf_daemon.formats.networks.psse.sections import Sections, read_header, read_sections, stated_revision
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

_DISTINCT_REVISIONS = (33, 35, 34, 31, 30, 29)  # the commonest first; 33 takes in 32


def parse_psse(raw: File, costs: File | None = None, response: File | None = None) -> Network:
    revision = stated_revision(read_header(Source(raw)))
    case = _read_case(raw, revision) if revision else _read_as_any(raw)
    if costs:
        add_costs(case, costs)
    if response:
        add_response(case, response)
    return case.draft.network()


def _read_as_any(raw: File) -> Case:
    errors = []
    for revision in _DISTINCT_REVISIONS:
        try:
            case = _read_case(raw, revision)
        except InputError as error:
            errors.append(error)
        else:
            case.draft.account.note(f"the file states no revision; it is read as {revision}, which its records fit")
            return case
    advice = f"{raw.name}: states no revision and fits none; give REV as the third field of its first line"
    raise InputError(f"{advice}. Read as {_DISTINCT_REVISIONS[0]}:\n{errors[0]}")


def _read_case(raw: File, revision: int) -> Case:
    source = Source(raw)
    header = read_header(source)
    sections = read_sections(source, revision)
    case = Case(Draft(raw.name, header.positive("SBASE", 100.0)))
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
        ("GNE", _list_gne),
    ):
        for record in sections.first_lines(section):
            add(case, record)
    injections.free_swing_buses(case)
    tables = transformers.read_tables(sections.records["impedance correction"], are_complex=revision >= 34)
    for records in sections.records["transformer"]:
        transformers.add_transformer(case, records, tables)
    lines.group_sections(case, sections.first_lines("multi-section line"))
    for section, add_dc in (
        ("two-terminal DC", dc.add_two_terminal),
        ("VSC DC", dc.add_vsc),
        ("multi-terminal DC", dc.add_multi_terminal),
    ):
        for records in sections.records[section]:
            add_dc(case, records)
    for record in sections.first_lines("FACTS"):
        lines.add_facts(case, record)
    _set_flow_limit(case.draft, header, sections)
    for note in sections.notes:
        case.draft.account.note(note)
    source.check()
    return case


def _add_area(case: Case, record: Record) -> None:
    number = record.whole("I")
    if name := record.text("ARNAME"):
        case.draft.area_names[number] = name
    if record.number("PDES", 0):
        case.draft.account.note("the scheduled interchange of areas is not held", str(number))


def _list_gne(case: Case, line: Record) -> None:
    """Of a device's lines, only the first has a model's name and then a number."""
    is_first = line.raw("NTERM").isdigit() and line.text("MODEL")[:1].isalpha()
    case.draft.account.note(
        "GNE devices are left out, with any power that they draw or feed", *[line.text("NAME")] * is_first
    )


def _set_flow_limit(draft: Draft, header: Record, sections: Sections) -> None:
    """The file gives the unit of ratings for lines and transformers apart, and a network has one for all."""
    for_lines, for_transformers = header.number("NXFRAT", 0) > 0, header.number("XFRRAT", 0) > 0
    draft.flow_limit = "current" if for_lines else "apparent"
    if for_lines != for_transformers and sections.records["transformer"]:
        stated, used = ("MVA", "current") if for_lines else ("current", "MVA")
        draft.account.note(
            f"the file rates transformers by {stated} and lines by {used}; all ratings are taken as {used}"
        )
