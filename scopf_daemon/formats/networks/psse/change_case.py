"""IC = 1 marks changes to another case, but PSS/E also writes it on whole cases. What the file holds tells which."""

from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.psse.sections import Sections
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

# Among changes, a blank field keeps the other case's value, so its default would be a guess.
_ESSENTIAL_FIELDS = {"bus": "BASKV IDE", "load": "PL QL", "generator": "PG QT QB VS PT PB", "branch": "R X RATE1 ST"}


def refusal(sections: Sections, cause: str) -> InputError:
    header = sections.header
    return InputError(
        f"{header.source.name}, {header.place}, IC: 1 marks changes to another case, and the file is no whole case by "
        f"itself; save the whole case, with IC 0. {cause}"
    )


def check_is_whole(sections: Sections, network: Network) -> None:
    for section, names in _ESSENTIAL_FIELDS.items():
        for record in sections.first_lines(section):
            if blank := [name for name in names.split() if not record.raw(name)]:
                raise refusal(sections, f"The {section} at {record.place} has no {', '.join(blank)}")
    buses, units = network.buses, network.generators
    is_supplied = network.sum_by_bus(units.in_service & ~units.is_converter) > 0
    if not (buses.is_reference & is_supplied).any():
        raise refusal(sections, "It has no swing bus with a machine in service")
    if not sections.records["load"] or not len(network.branches):
        raise refusal(sections, f"It has no {'branch' if sections.records['load'] else 'load'}")
    has_branch = {bus for ends in network.places.values() if len(ends) == 2 for bus in ends}
    is_cut_off = (network.area_of_bus < 0) | [bus not in has_branch for bus in buses.ids]
    if loose := buses.take(buses.in_service & is_cut_off & (is_supplied | (buses.load != 0))).ids:
        raise refusal(sections, f"It joins these buses to no grid: {some_of(loose)}")
