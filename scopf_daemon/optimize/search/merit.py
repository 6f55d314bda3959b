"""What a violation costs the programme, and how steps and candidates are compared."""

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer
from scopf_daemon.optimize.search.base_case import IntactMargins
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.cuts import Cuts
from scopf_daemon.optimize.search.parameters import SearchParameters


class Merit:
    """All values are in prices."""

    def __init__(self, programme: Programme, margins: IntactMargins, parameters: SearchParameters) -> None:
        self._prepared, self._price, self._margins = programme.prepared, programme.price, margins
        self._objective, self._parameters = programme.objective, parameters
        self.escalated: Indices = np.zeros(0, np.int64)  # keys of pairs

    def penalty(self, keys: Indices) -> Floats:
        return np.where(np.isin(keys, self.escalated), self._parameters.escalated_penalty, self._parameters.penalty)

    def of_candidate(self, candidate: Candidate, cuts: Cuts) -> float:
        """The cuts' multipliers weigh the violations."""
        keys, violation = candidate.violations
        shortfall = self._weight(keys, cuts) @ np.maximum(violation, 0)
        return float(candidate.cost / self._price + self._margins.drift(candidate) + shortfall)

    def of_answer(self, answer: Answer, cuts: Cuts, centre: Candidate) -> float:
        """What the cuts foresee. A pair that has none stays as it is at the centre."""
        x, (known, violation), keys = answer.iterate.variables, centre.violations, np.unique(cuts.keys(self._prepared))
        uncut = ~np.isin(known, keys)
        keys, violation = np.r_[keys, known[uncut]], np.r_[cuts.foresee(self._prepared, x, keys), violation[uncut]]
        shortfall = self._weight(keys, cuts) @ np.maximum(violation, 0)
        return float(self._objective.at(x, answer.margin) / self._price + shortfall)

    def tolerance(self, candidate: Candidate, cuts: Cuts) -> float:
        """A gain under this is not worth another round. The cuts are those of the programme that gave the candidate."""
        size, (keys, violation) = (
            max(abs(candidate.cost) / self._price, self._objective.least_size),
            candidate.shortfalls,
        )
        staying = np.clip(cuts.foresee(self._prepared, candidate.variables, keys), 0.0, violation)
        return self._parameters.cost_tolerance * size + self._parameters.shortfall_tolerance * float(
            self.penalty(keys) @ staying
        )

    def rank(self, candidate: Candidate) -> tuple[float, ...]:
        """The order of priority: the intact grid, outages with no solution, being secure, then penalties and cost."""
        keys, violation = candidate.breach_violations
        badness = candidate.cost / self._price + float(
            self.penalty(keys) @ (violation + self._parameters.breach_violation)
        )
        return self._margins.avoidable_breaches(candidate), candidate.diverged, len(keys) > 0, badness

    def _weight(self, keys: Indices, cuts: Cuts) -> Floats:
        weight = self._parameters.multiplier_weight * cuts.force(self._prepared, keys)
        return np.minimum(np.maximum(weight, self._parameters.least_weight), self.penalty(keys))
