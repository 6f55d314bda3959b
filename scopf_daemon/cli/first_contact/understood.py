"""The file of `check --out`: each value and each contingency of the further files, as it was understood."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from scopf_daemon.formats.contingencies.plan import OutagePlan
from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecast_files import SeriesReader
from scopf_daemon.formats.forecasts import format_time

_START = '{\n"values": ['


@dataclass
class Understood:
    values: list[dict[str, object]] = field(default_factory=list)
    contingencies: list[dict[str, object]] = field(default_factory=list)

    def add_series(self, reader: SeriesReader, file: File) -> None:
        now = datetime.now(UTC)
        for row in reader.read(file, now):
            optional = {
                "std_mw": row.std_mw,
                "p10_mw": row.p10_mw,
                "p90_mw": row.p90_mw,
                "issued_at": None if row.issued_at == now else format_time(row.issued_at),
                "until": row.until and format_time(row.until),
                "file": file.name,
            }
            mw = row.mw if math.isfinite(row.mw) else None
            value = {"valid_at": format_time(row.valid_at), "series": row.series, "mw": mw}
            self.values.append({**value, **_given(optional)})

    def add_list(self, plan: OutagePlan, path: Path) -> None:
        for one in plan.contingencies.values():
            optional = {"name": one.name, "budget_factor": one.budget_factor, "file": str(path)}
            self.contingencies.append({"id": one.id, "elements": list(one.elements)} | _given(optional))

    def text(self) -> str:
        """JSON with one value or contingency to a line."""
        values, contingencies = (",".join(_lines(rows)) for rows in (self.values, self.contingencies))
        return f'{_START}{values}\n],\n"contingencies": [{contingencies}\n]\n}}\n'


def remove_earlier(path: Path) -> None:
    """An earlier run's file would pass for this one's. No other file is touched: it may be an input."""
    with suppress(FileNotFoundError):
        if path.is_file():
            with path.open("rb") as file:
                is_ours = file.read(len(_START)) == _START.encode()
            if is_ours:
                path.resolve().unlink()


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value is not None}


def _lines(rows: list[dict[str, object]]) -> Iterator[str]:
    return (f"\n {json.dumps(row, allow_nan=False)}" for row in rows)
