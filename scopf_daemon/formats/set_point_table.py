"""A result's set points as a table."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence

from scopf_daemon.security.result import Result

COLUMNS = ("id", "name", "bus", "p_mw", "q_mvar", "vm_pu", "participation", "reserve_mw", "angle_deg", "tap")


def set_point_records(result: Result) -> Iterator[dict[str, object]]:
    """A row for each running unit, converter, shifter and chosen power ratio, and for each bus that sheds load."""
    buses, empty = {bus.id: bus for bus in result.buses}, dict.fromkeys(COLUMNS)

    def row(id_: str, name: str, bus: str, mva: complex, **others: object) -> dict[str, object]:
        own = {"id": id_, "name": name, "bus": bus, "p_mw": mva.real, "q_mvar": mva.imag}
        return empty | own | {"vm_pu": buses[bus].set_point_pu} | others

    for unit in result.generators:
        shares = {"participation": unit.participation, "reserve_mw": unit.reserve_mw}
        yield row(unit.id, unit.name, str(unit.bus), complex(unit.p_mw, unit.q_mvar), **shares)
    for link in result.links:
        for (id_, mva), bus in zip(link.outputs.items(), filter(None, (link.from_bus, link.to_bus)), strict=False):
            yield row(id_, link.name, bus, mva, participation=link.participation * (1 if bus == link.from_bus else -1))
    for source in result.sources:
        yield row(f"source:{source.name}", source.name, source.bus, complex(source.p_mw, source.q_mvar))
    for shifter in result.shifters:
        yield empty | {"id": shifter.id, "name": shifter.name, "angle_deg": shifter.angle_deg, "tap": shifter.tap}
    for shed in result.shed:
        yield row("shed", buses[shed.bus].name, shed.bus, complex(shed.mw), q_mvar=None, vm_pu=None)


def set_points_csv(result: Result) -> str:
    """Each row has the status, so that the set points of a plan that is not secure never pass for secure ones."""
    return csv_text(("status", *COLUMNS), ({"status": result.status} | record for record in set_point_records(result)))


def csv_text(columns: Sequence[str], records: Iterable[Mapping[str, object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(record[column]) for column in columns] for record in records)
    return text.getvalue()


def _cell(value: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
