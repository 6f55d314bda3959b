"""A CGMES model as its files have it. The importer passes over what it cannot place, so this is checked beside it."""

import io
from collections import Counter, defaultdict
from collections.abc import Sequence
from urllib.parse import unquote_plus
from xml.etree.ElementTree import ParseError, iterparse

from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.networks.powsybl.model import Model
from scopf_daemon.grid.errors import InputError

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_NODES = ("Terminal.TopologicalNode", "Terminal.ConnectivityNode")
_INJECTIONS = {
    *("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "EnergySource"),
    *("SynchronousMachine", "AsynchronousMachine", "EquivalentInjection", "ExternalNetworkInjection"),
}
_POWERS = {
    *("EnergyConsumer.p", "RotatingMachine.p", "EquivalentInjection.p", "ExternalNetworkInjection.p"),
    *("EnergySource.activePower", "ACDCConverter.p"),
}
_FLOW_LIMITS = ("CurrentLimit", "ActivePowerLimit", "ApparentPowerLimit")
# The attributes that the checks need. Files that differ in one hold two states, but SSH may revise a limit.
_KEPT = {
    *_NODES,
    *_POWERS,
    *("Terminal.ConductingEquipment", "ConnectivityNode.TopologicalNode", "ACDCTerminal.connected", "Switch.open"),
    *(
        "Equipment.inService",
        "EquivalentInjection.q",
        "EnergyConsumer.q",
        "TapChanger.step",
        "ShuntCompensator.sections",
    ),
    *("OperationalLimit.OperationalLimitSet", "OperationalLimitSet.Terminal", "OperationalLimitSet.Equipment"),
    *(f"{kind}.{name}" for kind in _FLOW_LIMITS for name in ("value", "normalValue")),
}
_OTHER_PROFILES = ("DiagramLayout", "GeographicalLocation", "Dynamics")
# These are not equipment with terminals of their own, and the importer takes what a power flow needs from them.
_CONVERTED_CLASSES = """
    FullModel Terminal ConnectivityNode TopologicalNode BaseVoltage VoltageLevel Substation Bay Line
    GeographicalRegion SubGeographicalRegion BoundaryPoint PowerTransformerEnd RegulatingControl TapChangerControl
    RatioTapChanger RatioTapChangerTable RatioTapChangerTablePoint PhaseTapChangerTable PhaseTapChangerTablePoint
    PhaseTapChangerLinear PhaseTapChangerSymmetrical PhaseTapChangerAsymmetrical PhaseTapChangerTabular
    GeneratingUnit ThermalGeneratingUnit HydroGeneratingUnit WindGeneratingUnit NuclearGeneratingUnit
    SolarGeneratingUnit ReactiveCapabilityCurve VsCapabilityCurve CurveData NonlinearShuntCompensatorPoint
    LoadResponseCharacteristic OperationalLimitSet OperationalLimitType CurrentLimit VoltageLimit ActivePowerLimit
    ApparentPowerLimit ControlArea TieFlow SvVoltage SvPowerFlow SvTapStep SvShuntCompensatorSections SvInjection
    DCNode DCTopologicalNode DCTerminal ACDCConverterDCTerminal DCConverterUnit DCLine DCLineSegment DCGround
    DCSwitch DCBreaker DCDisconnector
"""
_HARMLESS_CLASSES = """
    BusbarSection Junction Ground GroundDisconnector GroundingImpedance PetersenCoil SurgeArrester WaveTrap
    CurrentTransformer PotentialTransformer PostLineSensor FaultIndicator MutualCoupling
    TopologicalIsland DCTopologicalIsland SvStatus SvSwitch LoadArea SubLoadArea ConformLoadGroup NonConformLoadGroup
    ConformLoadSchedule NonConformLoadSchedule RegulationSchedule SwitchSchedule TapSchedule RegularTimePoint DayType
    Season FossilFuel HydroPowerPlant HydroPump WindPowerPlant SolarPowerPlant CAESPlant CogenerationPlant
    CombinedCyclePlant GrossToNetActivePowerCurve ControlAreaGeneratingUnit EnergySchedulingType EquivalentNetwork
    ReportingGroup BusNameMarker Name NameType NameTypeAuthority Analog AnalogValue AnalogLimit AnalogLimitSet
    AnalogControl Discrete DiscreteValue Accumulator AccumulatorValue AccumulatorLimit AccumulatorLimitSet
    AccumulatorReset StringMeasurement StringMeasurementValue MeasurementValueSource MeasurementValueQuality Command
    SetPoint RaiseLowerCommand ValueAliasSet ValueToAlias
"""
_CONVERTED, _HARMLESS = set(_CONVERTED_CLASSES.split()), set(_HARMLESS_CLASSES.split())


class CgmesModel:
    def __init__(self, parts: Sequence[File], name: str) -> None:
        self._class: dict[str, str] = {}
        self._values: dict[str, dict[str, str]] = defaultdict(dict)  # by attribute, then by object
        self._profiles, self._in_other_profiles = set[str](), Counter[str]()
        self._clashes: list[str] = []
        for part in parts:
            try:
                self._read(part)
            except ParseError as error:
                raise InputError(f"{name}: {part.name} is not well-formed XML: {error}") from None
        self._terminals = defaultdict(list)
        for terminal, equipment in self._values["Terminal.ConductingEquipment"].items():
            self._terminals[equipment].append(terminal)
        self._check(name)

    def account_for(self, model: Model) -> None:
        account, converted = model.draft.account, set[str | None]()
        for element in model.document.root.iter():
            converted.update((element.get("id"), element.get("value"), element.text))
        for id_, kind in self._class.items():
            if id_ in self._terminals and id_ not in converted:
                account.unused(f"cim:{kind}", [id_], harmless=kind in _HARMLESS or not self._carries_power(id_))
            elif id_ not in self._terminals and kind not in _CONVERTED:
                account.unused(f"cim:{kind}", [id_], harmless=kind in _HARMLESS)
        if ids := self._unchecked_limits(converted):
            account.warn(
                "limits of switches, injections, whole transformers or the border ends of lines are not checked", *ids
            )
        for profile, count in self._in_other_profiles.items():
            account.unused(f"the profile {profile}", count, harmless=True)
        for id_, in_service in self._values["Equipment.inService"].items():
            if in_service == "false" and id_ in converted and id_ in self._terminals and self._carries_power(id_):
                account.warn("equipment that is not inService, but is connected, is taken as in service", id_)

    def _unchecked_limits(self, converted: set[str | None]) -> list[str]:
        """Return the equipment with a flow limit that the importer dropped, and no such limit that it kept."""
        values, kept, dropped = self._values, set[tuple[str, ...]](), list[tuple[str, ...]]()
        for limit, group in values["OperationalLimit.OperationalLimitSet"].items():
            if (kind := self._class.get(limit)) in _FLOW_LIMITS:
                terminal = values["OperationalLimitSet.Terminal"].get(group, "")
                owner = values["Terminal.ConductingEquipment"].get(terminal)
                owner = owner or values["OperationalLimitSet.Equipment"].get(group, group)
                size = values[f"{kind}.value"].get(limit) or values[f"{kind}.normalValue"].get(limit, "")
                (kept.add if group in converted else dropped.append)((owner, kind, size))
        owners = [one[0] for one in dropped if one not in kept]
        return [id_ for id_ in owners if all(map(self._is_connected, self._terminals.get(id_, ())))]

    def _read(self, part: File) -> None:
        other, depth = "", 0
        for event, element in iterparse(io.BytesIO(part.content), ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "start" or depth != 1:
                continue
            kind, id_ = _local(element.tag), _plain(element.get(f"{_RDF}ID") or element.get(f"{_RDF}about") or "")
            if kind == "FullModel":
                profiles = " ".join(one.text or "" for one in element if _local(one.tag) == "Model.profile")
                self._profiles.update(profiles.split())
                other = next((word for word in _OTHER_PROFILES if word in profiles and "Equipment" not in profiles), "")
            elif other:
                self._in_other_profiles[other] += 1
            else:
                if element.get(f"{_RDF}ID") or kind not in ("Equipment", "Terminal", "ACDCTerminal", "Description"):
                    self._class.setdefault(id_, kind)
                for child in element:
                    if (attribute := _local(child.tag)) in _KEPT:
                        value = _plain(link) if (link := child.get(f"{_RDF}resource")) else (child.text or "").strip()
                        if self._values[attribute].setdefault(id_, value) != value and "Limit." not in attribute:
                            self._clashes.append(f"{attribute} of {id_}")
            element.clear()

    def _check(self, name: str) -> None:
        if not self._terminals:
            raise InputError(f"{name}: the CGMES model has no equipment; add its EQ file")
        if self._profiles and not any(
            "SteadyStateHypothesis" in one or "StateVariables" in one for one in self._profiles
        ):
            raise InputError(f"{name}: the CGMES model has no loads or set points; add its SSH file")
        if self._clashes:
            raise InputError(
                f"{name}: its files give different values for {some_of(self._clashes, 3)}; keep one state of each model"
            )
        if any("SteadyStateHypothesis" in one for one in self._profiles) and (
            unset := self._injections_with_no_power()
        ):
            raise InputError(
                f"{name}: no SSH file gives the power of {some_of(unset, 3)}, which would be taken as 0; "
                "add the SSH file of every part of the model"
            )
        connected = [one for terminals in self._terminals.values() for one in terminals if self._is_connected(one)]
        nodes = [[self._values[key][one] for key in _NODES if one in self._values[key]] for one in connected]
        if not any(nodes):
            raise InputError(f"{name}: no terminal of the CGMES model has a node; add its TP file")
        missing = {own[0]: None for own in nodes if own and not any(node in self._class for node in own)}
        if missing:
            raise InputError(
                f"{name}: the CGMES model comes without its boundary, so its exchanges cannot be placed: equipment is "
                f"connected to {len(missing)} nodes that no file defines ({some_of(list(missing), 3)}); "
                "add the boundary files (EQ_BD and TP_BD) to the folder or zip"
            )

    def _injections_with_no_power(self) -> list[str]:
        given = {id_ for attribute in _POWERS for id_ in self._values[attribute]}
        return [
            id_
            for id_, terminals in self._terminals.items()
            if self._class.get(id_) in _INJECTIONS and id_ not in given and self._is_connected(terminals[0])
        ]

    def _is_connected(self, terminal: str) -> bool:
        return self._values["ACDCTerminal.connected"].get(terminal) != "false"

    def _carries_power(self, equipment: str) -> bool:
        terminals = self._terminals[equipment]
        if not all(map(self._is_connected, terminals[:2])):
            return False
        if self._class.get(equipment) == "EquivalentInjection":
            return any(_is_nonzero(self._values[f"EquivalentInjection.{part}"].get(equipment, "0")) for part in "pq")
        return len(terminals) == 1 or len(set(map(self._bus_of, terminals))) > 1

    def _bus_of(self, terminal: str) -> str:
        own, node = (self._values[key].get(terminal) for key in _NODES)
        return own or self._values["ConnectivityNode.TopologicalNode"].get(node or "") or node or terminal


def _local(tag: str) -> str:
    return tag.rpartition("}")[2]


def _plain(reference: str) -> str:
    """Return an id as the importer spells it."""
    plain = reference.strip().rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
    return unquote_plus(plain) if "%" in plain or "+" in plain else plain


def _is_nonzero(number: str) -> bool:
    return bool(number.lower().partition("e")[0].strip("+-0. "))
