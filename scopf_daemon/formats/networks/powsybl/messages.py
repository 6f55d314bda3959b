"""What pypowsybl's importer says that it dropped or mended."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.account import Account

# These are about names, first guesses, controls that are off, and values that the formats' rules leave no choice in.
_HARMLESS = {
    *("substationMapping", "voltageLevelMapping", "invalidAngleVoltageBus", "badTargetDeadbandRegulatingControl"),
    *("badLoadTapChangingCapabilityTapChanger", "multipleUnpairedBoundaryLinesAtSameBoundary"),
    *("boundaryLineDisconnectedAtBoundaryHasBeenDisconnected", "negativeLineResistance", "epsilonLineReactance"),
    *("nonZeroBusbarCouplerResistance", "nonZeroBusbarCouplerReactance", "nonZeroBusbarCouplerSusceptance"),
    *("badVoltageTargetValueRegulatingControl", "badTargetValueRegulatingControl", "validationWarningBothRatioPhase"),
    *("wrongAngleRegulationDu", "wrongPhaseRegulationDu", "epsilonTransformerNominalPower"),
}
_PLACEHOLDER = re.compile(r"\$\{(\w+)\}")


def account_for_import(account: Account, report: dict[str, Any], parts: Sequence[File]) -> None:
    templates: dict[str, str] = next(iter(report["dictionaries"].values()), {})
    remarks = Counter[str]()
    for node in _nodes(report["reportRoot"]):
        values = {name: str(one["value"]) for name, one in node.get("values", {}).items()}
        key, template = node["messageKey"].rpartition(".")[2], templates.get(node["messageKey"], node["messageKey"])
        if key == "extensionNotFound":
            name = re.escape(values["extensionName"]).encode()
            count = len(re.findall(rb'<(?:\w+:)?%b[\s/>]|"%b"\s*:' % (name, name), parts[0].content))
            account.unused(f"extension {values['extensionName']}", count or 1)
        elif key in _HARMLESS:
            remarks[key] += 1
        elif values.get("reportSeverity") in ("WARN", "ERROR") or key == "UnsupportedTTBlock":
            subject = [one_line(values.get(name, "")) for name in _PLACEHOLDER.findall(template)[:1]]
            account.warn(f'pypowsybl reports "{_PLACEHOLDER.sub("...", template).removesuffix(".")}"', *subject)
    if remarks:
        account.note("pypowsybl makes remarks of these kinds", *(f"{key} ({count})" for key, count in remarks.items()))
    if parts[0].suffix == ".uct":
        exchanges = re.search(rb"^##E.*\n((?:[^#].*\n?)*)", parts[0].content, re.MULTILINE)
        account.unused("##E", len(exchanges[1].splitlines()) if exchanges else 0, harmless=True)


def _nodes(node: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield node
    for child in node.get("children", ()):
        yield from _nodes(child)
