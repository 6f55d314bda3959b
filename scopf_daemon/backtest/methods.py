"""The ways of planning that a replay compares."""

import math
from dataclasses import dataclass, replace

from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_model import ErrorModel
from scopf_daemon.risk.policy import COLLAPSE, KINDS, RiskPolicy, Weighting
from scopf_daemon.security.problem import Problem

NAMES = ("opf", "scopf", "probability", "weighted")
_TAILS = ("normal", "heavy", "worst_case")
_MOST_COLLAPSE_BUDGET = 0.999  # it is a probability, whatever the factor


@dataclass(frozen=True)
class Method:
    name: str
    tails: str | None = None  # the study's where not given
    budget_factor: float = 1.0

    @classmethod
    def parse(cls, text: str) -> "Method":
        name, *options = text.split(":")
        method, tails = cls(name), [option for option in options if option in _TAILS]
        try:
            factors = [float(option) for option in options if option not in _TAILS]
        except ValueError:
            factors = [math.nan]
        if name not in NAMES or len(tails) > 1 or len(factors) > 1 or not all(0 < one < math.inf for one in factors):
            raise InputError(
                f'--method: "{text}" is not one of {", ".join(NAMES)}, optionally followed by tails '
                f"({', '.join(_TAILS)}) and a factor for the budgets, as in weighted:normal:0.5"
            )
        if options and not method.takes_risks:
            raise InputError(f'--method: "{text}": {name} ignores uncertainty, so it has no tails or budgets')
        return replace(method, tails=next(iter(tails), None), budget_factor=next(iter(factors), 1.0))

    def __str__(self) -> str:
        return ":".join(filter(None, (self.name, self.tails, f"{self.budget_factor:g}" * (self.budget_factor != 1))))

    @property
    def takes_risks(self) -> bool:
        return self.name in ("probability", "weighted")

    def study(self, study: Study) -> Study:
        policy = self.policy(RiskPolicy(**study.settings.risk.model_dump()))
        if policy.weighting == "probability" and max(*policy.budget.values(), *policy.limit_budget.values()) >= 1:
            raise InputError(f'--method: "{self}" makes a budget a probability of 1 or more')
        if self.tails is None:
            return study
        uncertainty = study.settings.uncertainty.model_copy(update={"tails": self.tails})
        return replace(study, settings=study.settings.model_copy(update={"uncertainty": uncertainty}))

    def policy(self, given: RiskPolicy) -> RiskPolicy:
        """The study's budgets where they are of this weighting, or else the defaults. That of collapse suits any."""
        collapse = given.budget_of(COLLAPSE)
        collapse = min(self.budget_factor * collapse, max(collapse, _MOST_COLLAPSE_BUDGET))
        weighting: Weighting = "probability" if self.name == "probability" else given.weighting
        if self.name == "weighted" and weighting == "probability":
            weighting = "linear"
        if weighting != given.weighting:
            given = replace(given, weighting=weighting, budget={}, limit_budget={})
        return replace(
            given,
            budget={kind: self.budget_factor * given.budget_of(kind) for kind in KINDS} | {COLLAPSE: collapse},
            limit_budget={limit: self.budget_factor * budget for limit, budget in given.limit_budget.items()},
        )

    def problem(self, problem: Problem) -> Problem:
        if self.takes_risks:
            return replace(problem, risk=self.policy(problem.risk))
        return replace(problem, errors=ErrorModel.none(), contingencies=problem.contingencies * (self.name == "scopf"))
