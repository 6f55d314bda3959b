"""From a result back to the problem and the set points that it describes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from scopf_daemon.formats.messages import some_of
from scopf_daemon.grid.arrays import Floats, positions
from scopf_daemon.grid.dispatch import Dispatch
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network
from scopf_daemon.risk.policy import RiskModel
from scopf_daemon.security.levers import ratio_id, share_id, shift_id
from scopf_daemon.security.problem import Problem
from scopf_daemon.security.result import INTACT, BusResult, GeneratorResult, Result, Shed

_SHARE_ROUNDING = 1e-3  # another program may print participation factors to few digits
_SHED_ROUNDING_MW = 1e-3


def restore(problem: Problem, result: Result, file: str = "the result") -> tuple[Problem, Dispatch]:
    """The problem less the load that the result sheds, and the result's set points. `file` is for messages.

    The forecast errors stay those of the unshed load.
    """
    try:
        return _restore(problem, result)
    except InputError as error:
        raise InputError(f"{file} does not fit the study: {error}") from None


def as_assessed(problem: Problem, result: Result) -> Problem:
    """Under the result's own risk model, so that what is worked out again agrees with what the result lists."""
    model = next((one for one in get_args(RiskModel) if one == result.risk_model), problem.risk.model)
    return replace(problem, risk=replace(problem.risk, model=model))


def _restore(problem: Problem, result: Result) -> tuple[Problem, Dispatch]:
    network = problem.network
    if result.status == "failed":
        raise InputError('its status is "failed", so it holds no set points to judge')
    isolated = {id_ for id_, _ in network.isolated_buses} | {bus.id for bus in network.merged_buses}
    buses = [bus for bus in result.buses if bus.id not in isolated]
    # Units that are out of service may be listed, as long as they feed in nothing.
    running = set(network.generators.ids)
    units = [unit for unit in result.generators if unit.id in running or unit.p_mw or unit.q_mvar]
    for link in result.links:
        units += [GeneratorResult(id_, "", mva.real, mva.imag, 0.0) for id_, mva in link.outputs.items()]
    # A result that does not list a link leaves it at its schedule.
    listed, given = {unit.id for unit in units}, network.generators.take(network.generators.is_converter)
    held = zip(given.ids, given.p * network.base_mva, given.q * network.base_mva, strict=True)
    units += [GeneratorResult(id_, "", mw, mvar, 0.0) for id_, mw, mvar in held if id_ not in listed]
    p_mw, q_mvar, share = _columns(units, network.generators.ids, "generators", ("p_mw", "q_mvar", "participation"))
    vm_pu, va_deg, set_pu = _columns(buses, network.buses.ids, "buses", ("vm_pu", "va_deg", "set_point_pu"))
    for key, size in (("vm_pu", vm_pu), ("vm_set_pu", set_pu)):
        if size.min() <= 0:
            raise InputError(f"buses: {key} of {network.buses.ids[size.argmin()]} is not positive")
    at_q_limit = positions(network.buses.ids, [bus.id for bus in buses if bus.vm_set_pu is not None]) >= 0
    limited = np.where(at_q_limit & network.regulated, vm_pu, np.nan) if at_q_limit.any() else None
    gap = abs(share - problem.participation) * (positions(network.generators.ids, problem.controls.units) < 0)
    gap[network.generators.is_converter] = 0.0
    if gap.max() > _SHARE_ROUNDING:
        unit = gap.argmax()
        raise InputError(
            f"generators: the participation of {network.generators.ids[unit]} is {share[unit]:.4g}, "
            f"where the study gives {problem.participation[unit]:.4g}"
        )
    named = {pair.contingency for pair in (*result.breaches, *result.binding)}
    if unknown := sorted(named.difference(problem.contingencies, [INTACT])):
        raise InputError(f"the study does not have the contingencies {some_of(unknown)}")
    voltage, levers = set_pu * np.exp(1j * np.deg2rad(va_deg)), levers_of(result, network)
    dispatch = Dispatch(p_mw / network.base_mva, q_mvar / network.base_mva, voltage, levers, limited)
    chosen = [shed for shed in result.shed if shed.bus not in problem.unserved_mw]
    return replace(problem, network=_after_shedding(network, chosen)), dispatch


def levers_of(result: Result, network: Network) -> dict[str, float]:
    levers = {share_id(one.id): one.participation for one in result.generators}
    levers |= {share_id(link.id): link.participation for link in result.links}
    levers |= {ratio_id(source.name): source.q_per_p for source in result.sources}
    taps = {one.id: np.exp(1j * np.deg2rad(one.angle_deg)) for one in result.shifters}
    return levers | {
        shift_id(one.branch): one.angle_of(taps[one.branch]) for one in network.shifters if one.branch in taps
    }


def _columns(
    records: Sequence[GeneratorResult | BusResult], ids: Sequence[str], key: str, names: Sequence[str]
) -> Floats:
    """[name, element], in the order of `ids`."""
    listed = [record.id for record in records]
    known, counts = set(ids), Counter(listed)
    for fault, culprits in (
        ("missing", [id_ for id_ in ids if id_ not in counts]),
        ("not in service in the case", [id_ for id_ in counts if id_ not in known]),
        ("listed twice", [id_ for id_, count in counts.items() if count > 1]),
    ):
        if culprits:
            raise InputError(f"{key}: {fault}: {some_of(culprits)}")
    values = np.array([[getattr(record, name) for record in records] for name in names])[:, positions(ids, listed)]
    for name, element in np.argwhere(~np.isfinite(values)):
        raise InputError(f"{key}: {names[name]} of {ids[element]} is not a number")
    return values


def _after_shedding(network: Network, shed: Sequence[Shed]) -> Network:
    load = network.buses.load.copy()
    for entry, bus in zip(shed, positions([entry.bus for entry in shed], network.buses.ids), strict=True):
        if bus < 0:
            raise InputError(f"shed: {entry.bus} is not in service in the case")
        load_mw = max(load[bus].real * network.base_mva, 0)
        if not 0 <= entry.mw <= load_mw + _SHED_ROUNDING_MW:
            raise InputError(f"shed: {entry.mw:g} MW at {entry.bus} is not between 0 and its load of {load_mw:g} MW")
        if load_mw:
            load[bus] *= max(1 - entry.mw / load_mw, 0)
    return replace(network, buses=replace(network.buses, load=load))
