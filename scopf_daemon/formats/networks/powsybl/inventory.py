"""Every element and attribute of the XIIDM tree is read, or known to be harmless, or else could hide a violation."""

from xml.etree.ElementTree import Element

from scopf_daemon.formats.networks.powsybl.model import Model

# Names go without the number of their side. A control's settings count as read where a note tells that it is active.
_PLACE = "id name node bus connectableBus voltageLevelId"
_SERIES = "r x g b selectedOperationalLimitsGroupIds"
_CONTROL = "regulating regulationMode regulationValue targetDeadband loadTapChangingCapabilities"
_READ = {
    "network": "caseDate forecastDistance sourceFormat minimumValidationLevel",
    "substation": "country",
    "voltageLevel": "nominalV topologyKind lowVoltageLimit highVoltageLimit",
    "bus": "v angle nodes fictitiousP fictitiousQ",
    "inj": "fictitiousP fictitiousQ",
    "switch": "kind retained open fictitious",
    "generator": "minP maxP voltageRegulatorOn targetP targetQ targetV isCondenser fictitious",
    "battery": "minP maxP targetP targetQ",
    "load": "p q",
    "minMaxReactiveLimits": "minQ maxQ",
    "point": "p minQ maxQ",
    "shuntCompensator": "sectionCount voltageRegulatorOn targetV targetDeadband",
    "shuntLinearModel": "bPerSection gPerSection",
    "section": "b g",
    "staticVarCompensator": "bMin bMax voltageSetpoint reactivePowerSetpoint regulationMode regulating",
    "line": _SERIES,
    "boundaryLine": f"{_SERIES} p q pairingKey generationVoltageRegulationOn generationTargetP generationTargetQ "
    "generationTargetV",
    "tieLine": "boundaryLineId",
    **dict.fromkeys(("twoWindingsTransformer", "threeWindingsTransformer"), f"{_SERIES} ratedU"),
    **dict.fromkeys(("ratioTapChanger", "phaseTapChanger"), f"lowTapPosition tapPosition {_CONTROL}"),
    "step": "rho alpha r x g b",
    **dict.fromkeys(("currentLimits", "apparentPowerLimits", "activePowerLimits"), "permanentLimit permanentLimitName"),
    "temporaryLimit": "acceptableDuration value",
    "hvdcLine": "r nominalV activePowerSetpoint maxP convertersMode converterStation",
    "vscConverterStation": "lossFactor voltageRegulatorOn voltageSetpoint reactivePowerSetpoint",
    "lccConverterStation": "lossFactor powerFactor",
    **dict.fromkeys(("regulatingTerminal", "terminalRef", "slackTerminal"), "side"),
    "alias": "type",
    "activePowerControl": "participate droop participationFactor minTargetP maxTargetP",
    "hvdcAngleDroopActivePowerControl": "p droop enabled",
    "hvdcOperatorActivePowerRange": "fromCS1toCS fromCS2toCS",
    "voltageRegulation": "voltageRegulatorOn targetV",
    "coordinate": "latitude longitude",
    **dict.fromkeys(("busBreakerTopology", "nodeBreakerTopology", "busbarSection", "internalConnection"), ""),
    **dict.fromkeys(("reactiveCapabilityCurve", "shuntNonLinearModel", "operationalLimitsGroup"), ""),
    **dict.fromkeys(("extension", "substationPosition"), ""),
}
_STORED_FLOWS = {"p", "q", "p1", "q1", "p2", "q2", "p3", "q3"}
_HARMLESS_ATTRIBUTES = {
    *("fictitious", "tso", "geographicalTags", "energySource", "ratedS", "loadType", "equivalentLocalTargetV"),
    *("solvedSectionCount", "solvedTapPosition", "maximumSectionCount", "generationMinP", "generationMaxP"),
}
_HARMLESS_ELEMENTS = {
    # These describe, draw or measure the grid.
    *("property", "area", "position", "busbarSectionPosition", "linePosition", "entsoeArea", "entsoeCategory"),
    *("measurements", "discreteMeasurements", "injectionObservability", "branchObservability", "observabilityArea"),
    *("twoWindingsTransformerToBeEstimated", "threeWindingsTransformerToBeEstimated", "generatorConnectionLevel"),
    *("cgmesMetadataModels", "baseVoltageMapping", "cimCharacteristics", "cgmesTapChangers", "cgmesControlAreas"),
    *("cgmesBoundaryLineBoundaryNode", "cgmesLineBoundaryNode"),
    # These are for studies of short circuits, unbalance and dynamics.
    *("generatorShortCircuit", "batteryShortCircuit", "identifiableShortCircuit", "loadAsymmetrical", "lineCouplings"),
    *("generatorFortescue", "lineFortescue", "twoWindingsTransformerFortescue", "threeWindingsTransformerFortescue"),
    *("twoWindingsTransformerPhaseAngleClock", "threeWindingsTransformerPhaseAngleClock"),
    *("synchronousGeneratorProperties", "synchronizedGeneratorProperties"),
    # The study decides the response and the commitment, and a remote control has a warning of its own.
    *("detail", "startup", "manualFrequencyRestorationReserve", "referencePriorities", "referenceTerminals"),
    "coordinatedReactiveControl",
}
# With these values, an element that is not read has no effect.
_INERT = {
    "zipModel": {"c0p": "1.0", "c0q": "1.0"},
    "exponentialModel": {"np": "0.0", "nq": "0.0"},
    "overloadManagementSystem": {"enabled": "false"},
    "standbyAutomaton": {"standby": "false", "b0": "0.0"},
    "voltagePerReactivePowerControl": {"slope": "0.0"},
    "generatorRemoteReactivePowerControl": {"enabled": "false"},
}
_DEFAULTS = {"", "false", "0", "0.0", "NaN", "UNDEFINED", "OTHER"}
_WORDS = {
    "voltageAngleLimit": "limits of voltage angles",
    "standbyAutomaton": "the standby of static compensators",
    **dict.fromkeys(("zipModel", "exponentialModel"), "loads that vary with voltage"),
}
_ATTRIBUTES = {tag: {*_PLACE.split(), *names.split()} for tag, names in _READ.items()}


def account_for_document(model: Model) -> None:
    _Inventory(model).visit(model.document.root, "")


class _Inventory:
    def __init__(self, model: Model) -> None:
        self._account, self._aliases = model.draft.account, model.draft.aliases
        self._idle = {row["id"] for row in model.rows("injections") if not (row["connected"] and row["bus_id"])}
        self._idle |= {row["id"] for row in model.rows("branches") if not (row["connected1"] or row["connected2"])}

    def visit(self, element: Element, holder: str) -> None:
        tag = element.tag.rstrip("123")
        if tag not in ("regulatingTerminal", "terminalRef", "operationalLimitsGroup"):
            holder = element.get("id", holder)
        is_idle, ids = holder in self._idle, [self._aliases.get(holder, holder)]
        if tag == "switch" and element.get("open") != "true" and element.find("*[@name='currentLimit']") is not None:
            self._account.warn("the ratings of closed switches and couplers are not checked", holder)
        if (read := _ATTRIBUTES.get(tag)) is None:
            is_inert = tag in _INERT and _INERT[tag].items() <= element.attrib.items()
            is_harmless = is_idle or is_inert or tag in _HARMLESS_ELEMENTS or element.text == "IN_OPERATION"
            self._account.unused(f"{tag} ({_WORDS[tag]})" if tag in _WORDS else tag, ids, harmless=is_harmless)
            return
        for name, value in element.attrib.items():
            stem = name.rstrip("0123")
            if name in _STORED_FLOWS and tag != "point":
                self._account.unused("stored flows", int(name in ("p", "p1")), harmless=True)
            elif stem not in read and value not in _DEFAULTS:
                self._account.unused(f"{tag}.{name}", ids, harmless=is_idle or stem in _HARMLESS_ATTRIBUTES)
        for child in element:
            self.visit(child, holder)
