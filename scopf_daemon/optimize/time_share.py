"""One step's part of the time to a deadline."""

import math
from dataclasses import replace

from scopf_daemon.security.monitor import Monitor


class TimeShare:
    def __init__(self, whole: Monitor) -> None:
        self.seconds_to_leave = 0.0  # for later steps, once this one has assessed a round
        self.was_cut_short = False
        self._whole, self._has_a_round = whole, False

    def monitor(self) -> Monitor:
        return replace(
            self._whole, on_round=self._on_round, should_stop=self._should_stop, seconds_left=self._seconds_left
        )

    def _seconds_left(self) -> float:
        left = self._whole.seconds_left()
        return left - self.seconds_to_leave if math.isfinite(left) else left

    def _on_round(self) -> None:
        self._has_a_round = True
        self._whole.on_round()

    def _should_stop(self) -> bool:
        is_used_up = self._has_a_round and self._whole.seconds_left() < self.seconds_to_leave
        self.was_cut_short |= is_used_up or self._whole.should_stop()
        return self.was_cut_short
