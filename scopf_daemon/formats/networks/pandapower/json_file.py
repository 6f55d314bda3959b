"""pandapower's JSON, read as plain data.

pandapower's own loader imports any `_module` that a file names, at any depth, and lets a table's `_object` be a path
that pandas opens. It is never called here. Tables, numbers and curves are rebuilt from their values, any other object
stays `Unopened`, and pandapower only brings the finished net up to its present format.
"""

import json
from contextlib import suppress
from typing import Any

import numpy as np

from scopf_daemon.formats.files import File
from scopf_daemon.formats.messages import one_line
from scopf_daemon.formats.networks.pandapower.tables import Net, quietly
from scopf_daemon.formats.text import decode_text
from scopf_daemon.grid.errors import InputError

_NOT_A_NET = "this is not a pandapower net, as pandapower.to_json writes it"
_DTYPES = {"bool", "boolean", "float32", "float64", "int32", "int64", "uint32", "uint64", "Int32", "Int64"}
_CURVES = ("Characteristic", "SplineCharacteristic", "LogSplineCharacteristic")
_TAP_CONTROL_SINCE_3 = {"tid": "element_index", "trafotable": "element", "controlled_bus": "trafobus"}


class Unopened(dict[str, Any]):
    """An object as the file describes it, such as a controller. It is written back as it came."""


def load_net(file: File) -> Net:
    text = decode_text(file.content, file.name, fallback_encoding="cp1252")
    try:
        entries = _entries(json.loads(text), file.name)
    except json.JSONDecodeError as error:
        raise InputError(f"{file.name}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{file.name}: {_NOT_A_NET}: it is nested too deeply, or has an endless number") from None

    import pandapower
    from pandas import DataFrame

    net, faults = pandapower.create_empty_network(add_stdtypes=False), []
    net.pop("format_version")
    with quietly():
        for key, entry in entries.items():
            try:
                value = _decode(entry)
                if isinstance(net.get(key), DataFrame) and not isinstance(value, DataFrame):
                    raise ValueError("it is not a table")
                net[key] = value
            except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
                faults.append(f"{file.name}: {one_line(key)}: cannot be read: {one_line(str(error))[:200]}")
        if faults:
            raise InputError.of_all(faults)
        _bring_up_to_date(net, file.name)
    return net


def net_text(net: Net) -> str:
    import pandapower

    return str(pandapower.to_json(net))


def _entries(document: Any, name: str) -> dict[str, Any]:
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
        if isinstance(document, str) and document.lstrip().startswith("{"):  # until 2.1, JSON within a string
            document = json.loads(document)
    if not isinstance(document, dict) or not isinstance(document.get("bus"), dict):
        raise InputError(f"{name}: {_NOT_A_NET}: it has no table of buses")
    if "_class" not in document["bus"] and isinstance(document["bus"].get("vn_kv"), dict):
        raise InputError(f"{name}: this is the format of pandapower 1.5 or older; open and save it with a newer one")
    if "version" not in document:
        raise InputError(f"{name}: {_NOT_A_NET}: it has no version")
    return {key: entry for key, entry in document.items() if not key.startswith("_")}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value or "_class" not in value:
        return {key: _decode(item) for key, item in value.items()}
    package, kind, content = str(value["_module"]).partition(".")[0], str(value["_class"]), value.get("_object")
    match package, kind:
        case ("pandas", "DataFrame") | ("geopandas", "GeoDataFrame"):
            return _table(value)
        case "numpy", "array":
            return np.array(_decode(content))
        case "numpy", "bool" | "bool_":
            return content in (True, "true")
        case "numpy", _ if kind.startswith(("int", "uint", "float")) and isinstance(content, str | int | float):
            return float(content) if kind.startswith("float") else int(content)
        case "builtins", "tuple":
            return tuple(_decode(content))
        case "pandapower", _ if kind in _CURVES:
            return _curve(kind, _decode(_inner(content)))
    return Unopened(value)


def _inner(content: Any) -> Any:
    try:
        return json.loads(content) if isinstance(content, str) else content
    except json.JSONDecodeError as error:
        raise ValueError(f"its content is not JSON ({error.msg}); other files are never opened") from None


def _table(entry: dict[str, Any]) -> Any:
    from pandas import DataFrame

    content = _inner(entry.get("_object"))
    if entry["_class"] == "GeoDataFrame":
        rows = {int(feature["id"]): feature["properties"] for feature in content["features"]}
        return DataFrame.from_dict(_decode(rows), orient="index")
    if entry.get("is_multiindex") or entry.get("is_multicolumn"):
        return Unopened(entry)
    if entry.get("orient", "split") == "split":
        table = DataFrame(_decode(content["data"]), content["index"], content["columns"], dtype=object)
    else:
        table = DataFrame(_decode(content), dtype=object)
    with suppress(TypeError, ValueError):
        table.index = table.index.astype(np.int64)
    if not table.columns.is_unique:
        raise ValueError("a column is there twice")
    table.index.name = entry.get("index_name")
    dtypes = entry.get("dtype")
    for column in table.columns:
        dtype = dtypes.get(column) if isinstance(dtypes, dict) else None
        table[column] = _typed(table[column], dtype)
    if "geo" in table:
        table["geo"] = table["geo"].map(lambda shape: json.dumps(shape) if isinstance(shape, dict) else shape)
    return table


def _typed(cells: Any, dtype: str | None) -> Any:
    """In the type that the file states, unless that changes a value, as it would make True of the text "false"."""
    if dtype in _DTYPES:
        with suppress(ArithmeticError, TypeError, ValueError):
            typed, given = cells.astype(dtype), cells.notna()
            if (typed[given] == cells[given]).all() and (dtype != "bool" or given.all()):
                return typed
    return cells if dtype == "object" else cells.infer_objects()


def _curve(kind: str, state: dict[str, Any]) -> Any:
    from pandapower.control.util import characteristic

    curve = object.__new__(getattr(characteristic, kind))
    points = {key: np.array(state[key], float) for key in ("x_vals", "y_vals", "_x_vals", "_y_vals") if key in state}
    # Before 2.11 a spline kept the interpolator's settings as attributes.
    settings = state.get("kwargs", {key: state[key] for key in ("kind", "fill_value") if key in state})
    vars(curve).update(points, index=state.get("index"))
    if kind != "Characteristic":
        vars(curve).update(kwargs=settings, interpolator_kind=state.get("interpolator_kind", "interp1d"))
        vars(curve)["_interpolator"] = None
    return curve


def _bring_up_to_date(net: Net, name: str) -> None:
    import pandapower

    version = one_line(str(net["version"]))[:20]
    # The conversion guesses a tap changer's type from its steps, and so takes an ideal shifter in percent for a ratio.
    ideal = {
        tap: net.trafo.index[net.trafo[f"{tap}_phase_shifter"].eq(True)]
        for tap in ("tap", "tap2")
        if f"{tap}_phase_shifter" in net.trafo and f"{tap}_changer_type" not in net.trafo
    }
    try:
        pandapower.convert_format(net, drop_invalid_geodata=True)
    except Exception as error:  # it fails in any way on tables that it does not expect
        raise InputError(
            f"{name}: pandapower {pandapower.__version__} cannot convert this net of version {version}: "
            + one_line(str(error))[:300]
        ) from None
    for tap, rows in ideal.items():
        if len(rows):
            net.trafo.loc[rows, f"{tap}_changer_type"] = "Ideal"
    for controller in net.controller.get("object", ()):
        if isinstance(controller, Unopened) and str(controller["_module"]).startswith("pandapower.control"):
            _rename_tap_control(controller)


def _rename_tap_control(controller: Unopened) -> None:
    """The conversion cannot reach into what is unopened, and a net that is written back must still run."""
    with suppress(AttributeError, RecursionError, TypeError, ValueError):
        state = _inner(controller.get("_object"))
        if "tid" in state:
            controller["_object"] = json.dumps({_TAP_CONTROL_SINCE_3.get(key, key): state[key] for key in state})
