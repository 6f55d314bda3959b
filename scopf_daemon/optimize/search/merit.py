"""How trials are compared, and what a violation costs the programme.

Every pair starts at a moderate penalty, which cures nearly all that can be cured. A pair that a far higher penalty
cures gets that one. A pair that nothing cures does not: it would buy a sliver of relief at any price.
"""

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.optimize.search.cuts import Cuts
from scopf_daemon.optimize.search.base_case import IntactMargins
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer
from scopf_daemon.optimize.search.candidate import Trial

# For a unit of weighted violation, in typical prices of one p.u. of power.
PENALTY = 50.0
DEAR_PENALTY = 1e4
_COST_TOLERANCE = 2e-5
_SHORTFALL_TOLERANCE = 5e-3


class Merit:
    def __init__(self, programme: Programme, margins: IntactMargins) -> None:
        self._prepared, self._price, self._margins = programme.prepared, programme.price, margins
        self._objective = programme.objective
        self.dear: Indices = np.zeros(0, np.int64)  # keys of pairs

    def penalty(self, keys: Indices) -> Floats:
        return np.where(np.isin(keys, self.dear), DEAR_PENALTY, PENALTY)

    def _shortfall(self, trial: Trial) -> float:
        keys, violation = trial.shortfalls
        return float(self.penalty(keys) @ violation)

    def of_trial(self, trial: Trial) -> float:
        return trial.cost / self._price + self._margins.drift(trial) + self._shortfall(trial)

    def of_answer(self, answer: Answer, cuts: Cuts) -> float:
        """What the cuts foresee."""
        prepared, x = self._prepared, answer.iterate.variables
        keys = np.unique(cuts.keys(prepared))
        shortfall = self.penalty(keys) @ np.maximum(cuts.foresee(prepared, x, keys), 0)
        return float(self._objective.at(x, answer.margin) / self._price + shortfall)

    def tolerance(self, trial: Trial) -> float:
        """A gain under this is not worth another round."""
        size = max(abs(trial.cost) / self._price, self._objective.least_size)
        return _COST_TOLERANCE * size + _SHORTFALL_TOLERANCE * self._shortfall(trial)

    def rank(self, trial: Trial) -> tuple[float, ...]:
        """The order of priority: the intact grid, then contingencies, then cost."""
        keys, sizes = trial.breach_sizes
        badness = trial.cost / self._price + float(self.penalty(keys) @ sizes)
        return self._margins.avoidable_breaches(trial), trial.diverged, trial.breaches > 0, badness
