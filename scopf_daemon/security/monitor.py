"""How a caller follows a long computation, and ends it early."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Monitor:
    """The callbacks may be called from worker threads."""

    on_message: Callable[[str], None] = lambda message: None  # a line per round
    on_progress: Callable[[str, int, int], None] = lambda task, done, total: None
    should_stop: Callable[[], bool] = lambda: False  # what is left then counts as not evaluated, never as secure
    seconds_left: Callable[[], float] = lambda: math.inf  # until `should_stop`, so that the time can be shared out
    on_round: Callable[[], None] = lambda: None  # once it is assessed

    def within(self, seconds: float) -> "Monitor":
        """Return a monitor that also stops after this long."""
        if not math.isfinite(seconds):
            return self
        end = time.monotonic() + seconds
        return replace(
            self,
            should_stop=lambda: self.should_stop() or time.monotonic() >= end,
            seconds_left=lambda: min(self.seconds_left(), end - time.monotonic()),
        )


SILENT = Monitor()
