"""The study's section on forecasts."""

from datetime import timedelta
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator

from scopf_daemon.formats.messages import did_you_mean
from scopf_daemon.formats.section import Section
from scopf_daemon.formats.setting_values import Duration, Flag, Fraction, OptionalLocation, Positive

Name = Annotated[str, Field(min_length=1)]
DateOrder = Literal["day_first", "month_first"]


class Layout(Section):
    """What a file of series leaves unsaid."""

    columns: dict[str, Name] = {}  # by heading: one of our own columns, or a series
    series: dict[str, Name] = {}  # the file's names in its series column, to ours
    where: dict[str, Name | Annotated[tuple[Name, ...], Field(min_length=1)]] = {}  # by heading: the rows to read
    sum_over: tuple[Name, ...] = ()  # the headings of columns that name the parts of a total
    table: Name | None = None  # in a file that has several
    no_value: tuple[Name, ...] | None = None  # markers such as "-99", in place of those that are recognised
    time_zone: str | None = None
    date_order: DateOrder | None = None
    decimal_mark: Literal[".", ","] | None = None
    unit: Literal["kW", "MW", "GW", "kWh", "MWh", "GWh"] | None = None
    period: Duration | None = None
    time_marks: Literal["start", "end"] = "start"
    scale: Positive = 1.0

    @field_validator("time_zone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            hint = did_you_mean(name, available_timezones())
            raise ValueError(f'"{name}" is not a time zone such as "Europe/Berlin" or "UTC"{hint}') from None
        return name


class Export(Layout):
    files: str | None = None  # a pattern for their names


class ForecastSettings(Layout):
    export: tuple[Export, ...] = ()
    spread: dict[str, Annotated[tuple[Name, ...], Field(min_length=1)]] = {}  # a zonal series, to its plants
    learn: Flag = True
    error_model: OptionalLocation = None
    least_samples: Annotated[int, Field(strict=True, ge=10)] = 100
    half_life: Duration = timedelta(days=30)
    actuals_within: Duration = timedelta(hours=6)
    expected: tuple[str, ...] = ()
    stale_after: Duration = timedelta(hours=1)
    oldest_issue: Duration = timedelta(hours=36)
    stale_load_std: Fraction = 0.02
    stale_plant_std: Fraction = 0.2

    def layout_of(self, export: Export) -> Layout:
        """What an export does not set is as in this section."""
        return self.model_copy(update={key: getattr(export, key) for key in export.model_fields_set - {"files"}})
