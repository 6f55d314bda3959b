"""MATPOWER cases in MATLAB's binary .mat files."""

import io
import struct
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.io import loadmat

from scopf_daemon.formats.files import LARGEST_FILE_BYTES, File
from scopf_daemon.formats.messages import one_line, some_of
from scopf_daemon.formats.networks.account import Account
from scopf_daemon.formats.networks.matpower.matlab import Field, Matrix
from scopf_daemon.formats.networks.matpower.reader import network_of
from scopf_daemon.grid.errors import InputError
from scopf_daemon.grid.network import Network

_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE = 5
_DEEPEST = 30


def parse_mat(file: File) -> Network:
    """The case is a struct, by custom `mpc`, or its tables are variables of their own."""
    variables = _variables(file)
    cases = [name for name, value in variables.items() if "bus" in (value.dtype.names or ()) and value.size == 1]
    prefix, beside = "", []
    if "mpc" in cases or (cases and "bus" not in variables):
        if len(cases) > 1 and "mpc" not in cases:
            raise InputError(f"{file.name}: holds several cases ({some_of(cases)}); save the one to read as mpc")
        name = "mpc" if "mpc" in cases else cases[0]
        case, prefix = variables[name], f"{name}."
        beside = [other for other in variables if other != name]
        variables = {key: np.asarray(case[key].item()) for key in case.dtype.names}
    fields = {key: _Variable(file.name, prefix + key, [], value=value) for key, value in variables.items()}
    account = Account()
    if beside:
        account.note("variables beside the case are not read", *map(one_line, beside))
    return account.attach_to(network_of(fields, file.name))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Variable(Field):
    value: Any

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(f"{self.file}: {self.name}: {cause}")

    @property
    def text(self) -> str:
        return "".join(map(str, self.value.ravel()))

    @property
    def is_empty(self) -> bool:
        return not self.value.size

    def number(self) -> float:
        if (values := self.matrix().values).size != 1:
            raise self.error("expected one number")
        return float(values.item())

    def matrix(self) -> Matrix:
        if self.value.dtype.kind not in "biuf" or self.value.ndim != 2:
            raise self.error("expected a table of real numbers")
        rows, columns = self.value.shape if self.value.size else (0, 0)
        values = self.value.astype(np.float64).reshape(rows, columns)
        return Matrix(values, np.full(rows, columns), np.zeros(rows, np.int64))

    def cells(self) -> list[list[str]]:
        if self.value.dtype.kind == "U":
            return [[str(name)] for name in self.value.ravel()]
        if self.value.dtype.kind != "O" or self.value.ndim != 2:
            raise self.error("expected a list of names")
        return [["".join(map(str, np.ravel(cell))) for cell in row] for row in self.value]


def _variables(file: File) -> dict[str, Any]:
    content = file.content
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{file.name}: is a .mat file of version 7.3 (HDF5), which is not read; save it with -v7")
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise InputError(f"{file.name}: is not a .mat file of versions 5 to 7; save it with -v7")
    try:
        _check_elements(memoryview(content)[_HEADER_BYTES:], order, LARGEST_FILE_BYTES)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(content))
    except OverflowError:
        most = LARGEST_FILE_BYTES // 2**20
        raise InputError(f"{file.name}: expands to more than {most} MiB, the most that is read") from None
    except Exception as error:  # SciPy raises all kinds on a damaged file
        raise InputError(f"{file.name}: is a damaged .mat file: {one_line(str(error))[:200]}") from None
    return {name: np.asarray(value) for name, value in variables.items() if not name.startswith("__")}


def _check_elements(data: memoryview, order: str, room: int, depth: int = 0) -> int:
    """Walk the elements first, since SciPy trusts the sizes that they state. Gives the room left to expand into."""
    if depth > _DEEPEST:
        raise ValueError("it is nested too deeply")
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes of data share the tag
            kind, size = kind & 0xFFFF, 0
        body = data[at + 8 : at + 8 + size]
        if len(body) < size:
            raise ValueError("it is cut short")
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind == _COMPRESSED:
            room -= _expanded_size(body, room)
            room = _check_elements(memoryview(zlib.decompress(body)), order, room, depth + 1)
        elif kind == _ARRAY and size:
            flags, _, dimensions_kind, dimensions_size = struct.unpack_from(f"{order}IIII", body, 8)
            if dimensions_kind == 5 and flags & 0xFF != _SPARSE:
                shape = np.frombuffer(body[24 : 24 + dimensions_size], f"{order}i4")
                if np.prod(shape, dtype=np.float64) > size:
                    raise ValueError("an array is larger than its data")
            room = _check_elements(body, order, room, depth + 1)
        elif kind != _ARRAY and kind not in _DATA_TYPES:
            raise ValueError(f"there is no element of type {kind}")
    return room


def _expanded_size(compressed: memoryview, most: int) -> int:
    stream, size, step = zlib.decompressobj(), 0, 2**14
    for start in range(0, len(compressed), step):
        if (size := size + len(stream.decompress(compressed[start : start + step]))) > most:
            raise OverflowError
    return size
