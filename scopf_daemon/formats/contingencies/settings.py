"""The study's sections on what may be lost, and what is watched."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from scopf_daemon.formats.section import Section
from scopf_daemon.formats.setting_values import ListedLocation, NotNegative, Number, OptionalLocation, Positive

Word = Annotated[str, Field(min_length=1)]


class Definition(Section):
    id: Word | None = None  # the name, or else the elements, where not given
    name: Word | None = None
    elements: Annotated[tuple[Word, ...], Field(min_length=1)]
    budget_factor: Positive | None = None
    probability: Annotated[Number, Field(gt=0, le=1)] | None = None

    @model_validator(mode="after")
    def _has_one_weight(self) -> Self:
        if self.budget_factor and self.probability:
            raise ValueError("give a budget_factor or a probability, not both")
        return self


class Filter(Section):
    areas: tuple[Annotated[int, Field(strict=True)] | str, ...] = ()  # numbers or names; all where none is given
    min_kv: NotNegative = 0.0
    max_kv: Positive | None = None


class ContingencySettings(Filter):
    include: tuple[str, ...] = ("branches", "generators")
    exclude: tuple[str, ...] = ()
    lists: tuple[ListedLocation, ...] = ()
    define: tuple[Definition, ...] = ()
    subsystems: OptionalLocation = None  # PSS/E's .sub, where it is not beside the list under its name
    most_budget_factor: Annotated[Number, Field(ge=1)] = 10.0
    active_limits: Literal["saturate", "constrain"] = "saturate"
    reactive_limits: Literal["switch", "constrain"] = "switch"
    rating_factor: Positive = 1.0
    voltage_allowance: Annotated[NotNegative, Field(lt=1)] = 0.0

    @model_validator(mode="after")
    def _lists_replace_the_default(self) -> Self:
        if self.lists and "include" not in self.model_fields_set:
            object.__setattr__(self, "include", ())
        return self


class MonitorSettings(Filter):
    exclude: tuple[str, ...] = ()
    list: OptionalLocation = None  # PSS/E's .mon
