"""How steps and candidates are compared, and how much is left to gain. All values are in prices."""

from dataclasses import dataclass

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices, lookup
from scopf_daemon.optimize.programme import Programme
from scopf_daemon.optimize.request import Answer, Proximal
from scopf_daemon.optimize.search.base_case import IntactMargins
from scopf_daemon.optimize.search.candidate import Candidate
from scopf_daemon.optimize.search.constraint_generation import unlisted_room
from scopf_daemon.optimize.search.cuts import Cuts, contingencies_of
from scopf_daemon.optimize.search.parameters import SearchParameters
from scopf_daemon.optimize.search.penalties import Penalties
from scopf_daemon.security.pairs import INTACT_STATE
from scopf_daemon.security.workers import NOT_EVALUATED


@dataclass(frozen=True, eq=False)
class Round:
    """A candidate, with the cuts and the damping of the programme that gave it."""

    candidate: Candidate
    cuts: Cuts
    proximal: Proximal | None


class Merit:
    def __init__(
        self, programme: Programme, margins: IntactMargins, penalties: Penalties, parameters: SearchParameters
    ) -> None:
        self._prepared, self._price, self._objective = programme.prepared, programme.price, programme.objective
        self._margins, self._penalties, self._parameters = margins, penalties, parameters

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

    def of_step(self, centre: Round, latest: Round) -> tuple[float, float]:
        """The gain that the cuts foresaw, and by how much the true one fell short of that."""
        before, after = centre.candidate, latest.candidate
        foreseen = self.of_answer(after.answer, latest.cuts, before)
        error = self.of_candidate(after, latest.cuts) - foreseen
        if after.diverged != before.diverged:  # no other gain is worth one more outage without a solution
            error = np.inf * (after.diverged - before.diverged)
        return self.of_candidate(before, latest.cuts) - foreseen, error

    def tolerance(self, at: Round) -> float:
        """A gain under this is not worth another round."""
        candidate, parameters = at.candidate, self._parameters
        size, (keys, violation) = (
            max(abs(candidate.cost) / self._price, self._objective.least_size),
            candidate.shortfalls,
        )
        staying = np.clip(at.cuts.foresee(self._prepared, candidate.variables, keys), 0.0, violation)
        return parameters.cost_tolerance * size + parameters.shortfall_tolerance * float(
            self._penalties.of(keys) @ staying
        )

    def gain_left(self, at: Round) -> float:
        """What the damping held back, and what the cuts and the margins were off by, at their multipliers."""
        candidate, cuts, keys = at.candidate, at.cuts, np.unique(at.cuts.keys(self._prepared))
        if not self._margins.all_entered(candidate):
            return np.inf
        foreseen, (known, violation) = cuts.foresee(self._prepared, candidate.variables, keys), candidate.violations
        room = lookup(keys, cuts.keys(self._prepared), unlisted_room(cuts, candidate), 0.0)
        error = np.where(np.isin(keys, known), lookup(keys, known, violation, 0.0) - foreseen, room)
        unmet, shortfall = candidate.shortfalls
        unforeseen = self._parameters.least_weight * shortfall[~np.isin(unmet, keys)].sum()
        held_back = at.proximal.gain_of_repeating(candidate.variables) if at.proximal else 0.0
        off = cuts.force(self._prepared, keys) @ abs(error) + abs(self._margins.drift(candidate))
        return float(held_back + off + unforeseen)

    def is_news(self, known: Round, confirmed: Candidate) -> bool:
        """Whether a full sweep found breaches that the working set lacked, and that are worth further rounds."""
        keys, violation = confirmed.shortfalls
        if not len(known.candidate.shortfalls[0]):
            return bool(len(keys))
        seen = np.r_[np.flatnonzero(known.candidate.sweep.outcome != NOT_EVALUATED), INTACT_STATE]
        is_new = ~np.isin(contingencies_of(self._prepared, keys), seen)
        worth = self._parameters.first_confirmation * self.tolerance(known)
        return bool(self._penalties.of(keys[is_new]) @ violation[is_new] > worth)

    def rank(self, at: Round) -> tuple[float, ...]:
        """The order of priority: the intact grid, outages with no solution, being secure, then penalties and cost."""
        candidate, (keys, violation) = at.candidate, at.candidate.breach_violations
        penalty = float(self._penalties.of(keys) @ (violation + self._parameters.breach_violation))
        penalty += self._parameters.penalty * candidate.headroom_shortfall
        breaches = self._margins.avoidable_breaches(candidate)
        return breaches, candidate.diverged, len(keys) > 0, candidate.cost / self._price + penalty

    def better(self, later: Round, earlier: Round) -> Round:
        """The later, whose multipliers are the truer, unless the earlier is clearly better."""
        *rank, badness = self.rank(later)
        return earlier if (*rank, badness - self.tolerance(later)) > self.rank(earlier) else later

    def _weight(self, keys: Indices, cuts: Cuts) -> Floats:
        weight = self._parameters.multiplier_weight * cuts.force(self._prepared, keys)
        return np.minimum(np.maximum(weight, self._parameters.least_weight), self._penalties.of(keys))
