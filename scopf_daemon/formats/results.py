"""Results as JSON."""

import json
import math
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic_core import to_json

from scopf_daemon.formats.text import read_text, write_text
from scopf_daemon.formats.validation_errors import describe
from scopf_daemon.grid.errors import InputError
from scopf_daemon.methods.comparison import Comparison
from scopf_daemon.risk.policy import ALL_KINDS, COLLAPSE
from scopf_daemon.security.levels import grade, worst_first
from scopf_daemon.security.result import Result, Validation

FORMAT_VERSION = 1
_KIND_OF_LIMIT = {
    **dict.fromkeys(("flow", "normal_flow"), "flow"),
    **dict.fromkeys(("vmax", "vmin"), "voltage"),
    **dict.fromkeys(("pmax", "pmin", "reserve", "ramp"), "active"),
    **dict.fromkeys(("qmax", "qmin"), "reactive"),
}
_NUMBERS = {"cost", "p_mw", "q_mvar", "vm_pu", "va_deg", "risk", "excess", "std", *ALL_KINDS}
_UNIT_OF_KIND = {"flow": "% of rating", "voltage": "% of nominal", "active": "MW", "reactive": "MVAr"}
_OF_COLLAPSE = {"limit_name": "voltage collapse", "kind": COLLAPSE, "unit": "standard deviations"}


def result_to_jsonable(result: Result | Validation | Comparison) -> dict[str, Any]:
    """Plain dictionaries and lists. Fields that are None are left out; NaN and infinity become None."""
    return dict(json.loads("".join(_json_pieces(result))))


def write_result(result: Result | Validation | Comparison, path: str | PathLike[str]) -> None:
    """Write strict JSON, one element to a line. A reader sees the old file or the new one, never a part."""
    write_text(Path(path), "".join(_json_pieces(result)))


def read_result(path: str | PathLike[str]) -> Result:
    """Read a result. Another program may leave out what is not needed to judge it; such numbers are NaN."""
    path = Path(path)
    try:
        return result_from_jsonable(load_json(read_text(path)), path)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None


def load_json(text: str | bytes) -> Any:
    """JSON that holds results, with their unknown numbers as NaN."""
    return json.loads(text, object_hook=_nulls_as_nan)


def result_from_jsonable(document: object, path: Path) -> Result:
    """Of what `load_json` gives. `path` is for messages."""
    if not isinstance(document, dict) or "status" not in document:
        raise InputError(f'{path}: this is not a result of solve or assess: it has no "status"')
    version = document.get("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: format_version: {version!r} is not read by this version, only {FORMAT_VERSION}")
    try:
        result: Result = _adapter(Result).validate_python(_completed(document))
    except ValidationError as error:
        raise InputError(describe(error, path)) from None
    for key, pairs in (("breaches", result.breaches), ("binding", result.binding)):
        for position, pair in enumerate(pairs, 1):
            if not pair.budget > 0:
                raise InputError(f"{path}: {key}[{position}].budget: must be greater than 0, not {pair.budget:g}")
    if all(pair.level for pair in result.breaches):
        return result
    # Earlier releases and other programs state no levels, and list breaches in another order.
    graded = worst_first(replace(pair, level=pair.level or grade(pair)) for pair in result.breaches)
    return replace(result, breaches=graded)


def comparison_from_jsonable(document: dict[str, Any], path: Path) -> Comparison:
    """Of what `load_json` gives."""
    if (version := document.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"{path}: format_version: {version!r} is not read by this version, only {FORMAT_VERSION}")
    try:
        comparison: Comparison = _adapter(Comparison).validate_python({"cost_without_uncertainty": None} | document)
    except ValidationError as error:
        raise InputError(describe(error, path)) from None
    return comparison


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _json_pieces(result: Result | Validation | Comparison) -> Iterator[str]:
    # Indenting would make large results ten times as many lines.
    present = [(field.name, value) for field in fields(result) if (value := getattr(result, field.name)) is not None]
    for position, (key, value) in enumerate(present):
        yield f'{"," if position else "{"}\n  "{key}": '
        if isinstance(value, tuple) and value:
            kind: type = type(value[0])
            dump = _adapter(kind).serializer.to_json
            yield (
                "[\n    "
                + b",\n    ".join([dump(entry, exclude_none=True, by_alias=True) for entry in value]).decode()
                + "\n  ]"
            )
        else:
            yield to_json(value, exclude_none=True, inf_nan_mode="null", fallback=np.generic.item).decode()
    yield "\n}\n"


def _nulls_as_nan(record: dict[str, Any]) -> dict[str, Any]:
    """Undo what writing does to numbers that are not finite. Any other null counts as absent."""
    if None not in record.values():
        return record
    return {
        key: math.nan if value is None else value
        for key, value in record.items()
        if value is not None or key in _NUMBERS
    }


def _completed(document: dict[str, Any]) -> dict[str, Any]:
    def records(key: str) -> list[dict[str, Any]]:
        listed = document.get(key)
        return [record for record in listed if isinstance(record, dict)] if isinstance(listed, list) else []

    for element in (*records("generators"), *records("buses"), *records("contingencies")):
        element.setdefault("name", str(element.get("id")))
    for pair in (*records("breaches"), *records("binding")):
        limit = str(pair.get("limit"))
        kind = _KIND_OF_LIMIT.get(limit.partition(":")[0], "")
        unit = _UNIT_OF_KIND.get(kind, "")
        words = _OF_COLLAPSE if limit == COLLAPSE else {"limit_name": limit, "kind": kind, "unit": unit}
        pair.update({**words, "excess": math.nan, "std": math.nan} | pair)
    return {"weighting": ""} | document
