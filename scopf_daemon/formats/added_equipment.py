"""Links and phase shifters that a study adds to its case."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from scopf_daemon.formats.contingencies.elements import Elements
from scopf_daemon.formats.control_settings import AddedLink
from scopf_daemon.formats.networks.draft import Bus, Draft, Unit
from scopf_daemon.formats.networks.matpower.dc_lines import with_converters
from scopf_daemon.formats.settings import Settings
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.equipment import Link, Shifter
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network


def with_equipment(network: Network, settings: Settings, study: Path) -> Network:
    faults = []
    for number, link in enumerate(settings.links.add, 1):
        try:
            network = _with_link(network, link)
        except InputError as error:
            faults.append(f"{study}: links.add[{number}]: {error}")
    shifters, branches = {one.branch: one for one in network.shifters}, network.branches
    for number, added in enumerate(settings.shifters.add, 1):
        try:
            if (id_ := Elements(network).find(added.branch)) not in branches.ids:
                raise InputError(f"{id_} is not a branch")
            angles = np.deg2rad(np.linspace(added.min_deg, added.max_deg, added.taps))
            taps = abs(branches.tap[branches.ids.index(id_)]) * np.exp(1j * angles)
            shifters[id_] = Shifter(id_, tuple(taps.tolist()), tuple(range(1, added.taps + 1)))
        except InputError as error:
            faults.append(f"{study}: shifters.add[{number}]: {error}")
    if faults:
        raise InputError.of_all(faults)
    return replace(network, shifters=tuple(shifters.values())) if settings.shifters.add else network


def _with_link(network: Network, added: AddedLink) -> Network:
    base, ends, id_ = network.base_mva, (added.from_bus, added.to_bus), f"link:{added.name}"
    rows = network.bus_rows(ends)
    if rows.min() < 0:
        raise InputError(f"the case has no {ends[rows.argmin()]}")
    if any(link.id == id_ for link in network.links):
        raise InputError(f"there is a {id_} already")
    loss, slope, most = added.loss_mw / base, added.loss_percent / 100, added.p_max_mw / base
    # Backwards, it is the to end that takes the power and the losses.
    least = min(loss - most, 0) / (1 + slope) if added.p_min_mw is None else added.p_min_mw / base
    draft = Draft(network.name, base, buses=[Bus(id=end) for end in ends])
    q_min, q_max = added.q_min_mvar / base, added.q_max_mvar / base
    start, end = (Unit(id="", bus=bus, q=min(max(0, q_min), q_max), q_min=q_min, q_max=q_max) for bus in ends)
    link = Link(id_, added.name, min(least, added.p_mw / base), most, loss, slope)
    draft.add_link(link, added.p_mw / base, start, end)
    regulates = np.full(2, added.holds_voltage and q_min < q_max)
    targets = abs(Dispatch.of_case(network).voltage[rows]) * regulates
    converters = replace(draft.network().generators, bus=rows, v_set=targets)
    return with_converters(network, (link,), converters, regulates)
