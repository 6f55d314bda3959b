"""A pypowsybl network as an XIIDM tree. Its tables show only a part of what it holds; the tree shows all."""

import csv
import math
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

_EXPORT = {"iidm.export.xml.indent": "false", "iidm.export.xml.force-export-network-with-beta-features": "true"}


class Document:
    def __init__(self, source: Any) -> None:
        self.root = fromstring(source.save_to_string("XIIDM", _EXPORT))
        for element in self.root.iter():
            element.tag = element.tag.rpartition("}")[2]
        self._limited = {
            element.attrib["id"]: element
            for tag in ("line", "boundaryLine", "twoWindingsTransformer", "threeWindingsTransformer")
            for element in self.root.iter(tag)
        }

    def extensions(self, name: str) -> Iterator[tuple[str, Element]]:
        """Yield each with the id of the equipment that has it."""
        for holder in self.root.iter("extension"):
            yield from ((holder.attrib["id"], extension) for extension in holder.findall(name))

    def limit_groups(self, branch: str, side: str) -> tuple[list[Element], list[Element]]:
        """Return the selected groups of limits at an end, and the others. A boundary line's side is empty."""
        element = self._limited[branch]
        selected = next(csv.reader([element.get(f"selectedOperationalLimitsGroupIds{side}", "")]), [])
        groups = element.findall(f"operationalLimitsGroup{side}")
        return [one for one in groups if one.get("id") in selected], [
            one for one in groups if one.get("id") not in selected
        ]

    def reactive_limits(self, boundary_line: str, mw: float) -> tuple[float, float]:
        """Return those of its generation at this output, in MVAr."""
        element = self._limited[boundary_line]
        points = element.findall("reactiveCapabilityCurve/point") or element.findall("minMaxReactiveLimits")
        if not points:
            return -math.inf, math.inf
        p, least, most = ([float(point.get(key, 0)) for point in points] for key in ("p", "minQ", "maxQ"))
        return float(np.interp(mw, p, least)), float(np.interp(mw, p, most))
