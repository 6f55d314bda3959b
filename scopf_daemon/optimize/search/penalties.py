"""What a violation costs the programme.

Every pair starts at a moderate penalty, which cures nearly all that can be cured. A pair that a far higher penalty
cures gets that one. A pair that nothing cures does not: it would buy a sliver of relief at any price.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from scopf_daemon.grid.arrays import Floats, Indices
from scopf_daemon.optimize.search.parameters import SearchParameters

AnswerT = TypeVar("AnswerT")


class Penalties:
    """All arguments are keys of pairs."""

    def __init__(self, parameters: SearchParameters) -> None:
        self._parameters = parameters
        self.escalated: Indices = np.zeros(0, np.int64)
        self._tried: Indices = np.zeros(0, np.int64)
        self._turns, self._most_left = parameters.escalations, parameters.few_breaches

    def of(self, keys: Indices) -> Floats:
        return np.where(np.isin(keys, self.escalated), self._parameters.escalated_penalty, self._parameters.penalty)

    def resume(self, keys: Indices, multiplier: Floats) -> None:
        """A multiplier between the two penalties shows a cure that was bought."""
        lowest, highest, slack = (
            self._parameters.penalty,
            self._parameters.escalated_penalty,
            self._parameters.at_penalty,
        )
        self.escalated = np.unique(keys[(slack * multiplier > lowest) & (multiplier < slack * highest)])

    def escalate(self, keys: Indices) -> None:
        self.escalated = keys

    def may_escalate(self, left: Indices, for_a_part: bool) -> bool:
        """Unless it is `for_a_part`, only a cure of all that is left is bought."""
        is_new = ~np.isin(left, self._tried)
        has_turn = self._turns > 0 and 0 < len(left) <= self._parameters.few_breaches
        return has_turn and bool(is_new.any() if for_a_part else is_new.all())

    def steer(
        self,
        left: Indices,
        for_a_part: bool,
        solve: Callable[[], AnswerT | None],
        left_by: Callable[[AnswerT], Indices],
    ) -> AnswerT | None:
        """Solve with the high penalty on these pairs, then on fewer, until the programme cures all that have it."""
        paid, keys, self._tried = self.escalated, np.setdiff1d(left, self._tried), np.union1d(self._tried, left)
        self._turns -= 1
        while len(keys) and (for_a_part or len(keys) == len(left)):
            self.escalated = np.union1d(paid, keys)
            if (answer := solve()) is None:
                break
            if not np.isin(keys, still := left_by(answer)).any():
                if len(still) >= len(left):
                    break
                self._most_left = len(left) - 1
                return answer
            keys = np.setdiff1d(keys, still)
        self.escalated = paid
        return None

    def relent(self, left: Indices) -> bool:
        """Take the high penalty off pairs that it no longer cures, or cures at others' cost. True if there are any."""
        paid = self.escalated
        self.escalated = np.setdiff1d(paid, left) if len(left) <= self._most_left else paid[:0]
        return len(self.escalated) < len(paid)
