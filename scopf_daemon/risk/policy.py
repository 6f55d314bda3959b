"""How much risk an operator accepts."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Weighting = Literal["linear", "quadratic", "probability"]
RiskModel = Literal["nonlinear", "linear"]

KINDS = ("flow", "voltage", "active", "reactive")  # of the limits on a quantity
COLLAPSE = "collapse"  # the id and the kind of the limit on errors at which a state has no power flow solution
ALL_KINDS = (*KINDS, COLLAPSE)
DEFAULT_BUDGETS: dict[str, dict[str, float]] = {
    "linear": dict(zip(KINDS, (0.05, 0.005, 0.02, 0.05), strict=True)),
    "quadratic": dict(zip(KINDS, (0.2, 0.002, 0.05, 0.2), strict=True)),
    "probability": dict.fromkeys(KINDS, 0.01),
}
DEFAULT_COLLAPSE_BUDGET = 0.001  # a probability under every weighting
NEGLIGIBLE_EXCESS = 1e-5  # per unit
BREACH_RATIO = 1.02  # risk over budget
WORSENING_RATIO = 1.1  # a breach of the intact grid is listed again where an outage raises its risk this much


@dataclass(frozen=True)
class RiskPolicy:
    weighting: Weighting = "linear"
    post_contingency_factor: float = 2.0
    budget: Mapping[str, float] = field(default_factory=dict)  # by kind; positive
    limit_budget: Mapping[str, float] = field(default_factory=dict)  # by limit id; absent elements are ignored
    severity: Mapping[str, float] = field(default_factory=dict)  # by kind or limit id; positive
    model: RiskModel = "nonlinear"

    def budget_of(self, kind: str) -> float:
        return self.budget.get(kind, DEFAULT_BUDGETS[self.weighting].get(kind, DEFAULT_COLLAPSE_BUDGET))


def kinds_under(*models: str) -> tuple[str, ...]:
    """The kinds that any of these risk models assesses. The linear one does not see collapse."""
    return ALL_KINDS if "nonlinear" in models else KINDS
