"""One row's values of one series, in MW and UTC."""

from datetime import datetime, timedelta
from typing import NamedTuple


class Notice(NamedTuple):
    """An outage document. All its rows stand or fall together."""

    id: str
    revision: int


class Record(NamedTuple):
    origin: str  # The file, which may be one of an archive's.
    place: str
    series: str
    valid_at: datetime
    issued_at: datetime | None
    until: datetime | None
    numbers: dict[str, float]  # by our own column
    may_be_actual_only: bool = False
    is_export: bool = False  # Not of our own long table, where every value is meant.
    period_end: datetime | None = None
    process_type: str = ""
    notice: Notice | None = None
    usual_period: timedelta | None = None  # The setting, for where neither the row nor the spacing gives one.
