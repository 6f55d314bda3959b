"""A learned error model as JSON."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from scopf_daemon.formats.archives import unpack_one
from scopf_daemon.formats.files import read_file
from scopf_daemon.formats.text import decode_text
from scopf_daemon.formats.validation_errors import describe
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_statistics import ErrorStatistics

Finite = Annotated[float, Field(allow_inf_nan=False)]
_SUMS = ("cells", "pairs", "turbulence", "learned_until", "sizes", "calibration")


class _Sparse(BaseModel):
    at: list[Annotated[int, Field(ge=0, lt=2**62)]]  # places in the flattened array
    values: list[Finite]


class _File(BaseModel):
    format_version: Literal[1]
    series: list[str]
    times: Annotated[int, Field(ge=0)]
    sums: dict[str, _Sparse]


def format_error_model(statistics: ErrorStatistics) -> str:
    sums = {}
    for name in _SUMS:
        flat = getattr(statistics, name).ravel()
        sums[name] = _Sparse(at=np.flatnonzero(flat).tolist(), values=flat[flat != 0].tolist())
    return _File(format_version=1, series=statistics.series, times=statistics.times, sums=sums).model_dump_json() + "\n"


def read_error_model(path: Path) -> ErrorStatistics:
    return parse_error_model(decode_text(unpack_one(read_file(path)).content, str(path)), path)


def parse_error_model(text: str, origin: Path) -> ErrorStatistics:
    not_a_model = f"{origin}: this is not an error model that this version's `scopf-daemon fit` writes"
    try:
        file = _File.model_validate_json(text)
    except ValidationError as error:
        raise InputError(f"{not_a_model}\n{describe(error, origin)}") from None
    statistics = ErrorStatistics(times=file.times)
    statistics.rows(file.series)
    if statistics.series != file.series:
        raise InputError(f"{not_a_model}: a series is listed twice")
    for name in _SUMS:
        array, given = getattr(statistics, name), file.sums.get(name)
        if given is None or len(given.at) != len(given.values) or max(given.at, default=-1) >= array.size:
            raise InputError(f"{not_a_model}: sums.{name} does not fit its series")
        array.fill(0.0)
        array.flat[given.at] = given.values
    never_negative = (statistics.cells[..., ::2], statistics.pairs[:, 0], statistics.turbulence, statistics.sizes)
    if any((sums < 0).any() for sums in never_negative):
        raise InputError(f"{not_a_model}: a weight or a sum of squares is negative")
    return statistics
