"""All that is shown of a run or a report before any question is put to its grid."""

from dataclasses import dataclass

from pydantic_core import to_json

from scopf_daemon.views.digest import Digest
from scopf_daemon.views.redispatch import Redispatch
from scopf_daemon.views.remedy import RemedyView


@dataclass(frozen=True, slots=True)
class PlanDigest:
    plan: str
    name: str
    steps: list[Digest]


@dataclass(frozen=True, slots=True)
class Overview:
    id: str
    plans: list[PlanDigest]
    redispatch: Redispatch | None = None  # from the standing plan to the recommended plan's first step
    remedy: RemedyView | None = None  # of the standing plan; None where none is known
    stale: bool = False
    missed_deadline: bool = False
    price_of_security: float | None = None


def view_json(view: object) -> bytes:
    """A number that is not finite is null."""
    return to_json(view, inf_nan_mode="null")
