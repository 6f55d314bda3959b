"""Batches as the daemon has stored them, in any release."""

import csv
import io
from collections.abc import Mapping
from datetime import datetime

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.time_series.record import Notice
from scopf_daemon.grid.errors import InputError


def read_stored_batch(content: bytes, origin: str) -> list[Forecast]:
    """Undo `format_forecasts`. The rows were judged when they arrived, so no rule for files may touch them again."""
    try:
        header, *lines = csv.reader(io.StringIO(content.decode(), newline=""), strict=True)
        rows = [_forecast(dict(zip(header, cells, strict=True))) for cells in lines]
    except (ValueError, KeyError, csv.Error) as error:
        raise InputError(f"{origin}: is damaged: {str(error)[:200]}") from None
    if not rows:
        raise InputError(f"{origin}: is damaged: it has no rows")
    return rows


def _forecast(cells: Mapping[str, str]) -> Forecast:
    """Earlier releases wrote fewer columns."""
    std, p10, p90 = (float(cell) if (cell := cells.get(key)) else None for key in ("std_mw", "p10_mw", "p90_mw"))
    until, period_end = (_time(cell) if (cell := cells.get(key)) else None for key in ("until", "period_end"))
    return Forecast(
        valid_at=_time(cells["valid_at"]),
        series=cells["series"],
        mw=float(cells["mw"]),
        std_mw=std,
        issued_at=_time(cells["issued_at"]),
        p10_mw=p10,
        p90_mw=p90,
        until=until,
        period_end=period_end,
        process_type=cells.get("process_type", ""),
        notice=Notice(cells["notice_id"], int(cells["notice_revision"])) if cells.get("notice_id") else None,
    )


def _time(cell: str) -> datetime:
    if not cell.endswith("Z"):
        raise ValueError(f"{cell!r} is not a time in UTC")
    return datetime.fromisoformat(cell)
