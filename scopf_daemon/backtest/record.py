"""What a replay keeps of each cycle: a line of JSON, written when the cycle's plan has met the actuals."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from scopf_daemon.formats.text import write_text
from scopf_daemon.grid.errors import InputError
from scopf_daemon.security.levels import Level
from scopf_daemon.service.alerts.findings import Observation
from scopf_daemon.service.standing import SetPoints


@dataclass(frozen=True)
class Outcome:
    """The plan at one time with actuals."""

    cost: float | None  # None where the intact grid has no solution
    unsolved: int  # contingencies
    excess: dict[str, list[float]]  # by "state kind": of each exceeded limit, after its worst contingency
    budget_use: dict[str, tuple[int, float]]  # by kind: the pairs at their budgets, and the sum of their realised use


@dataclass(frozen=True)
class Standing:
    """The verdict on the set points that were in force, and what the actuals would have made of them."""

    level: Level
    warned: list[str]  # the kinds of its breaches from `warning` up
    passed: list[str] | None  # the kinds of the network's limits that the actuals passed; None if there were none
    remedy_actions: int | None
    remedied_level: Level | None


@dataclass(frozen=True)
class Cycle:
    valid_at: datetime
    status: str  # of the first step
    standing_status: str
    seconds: float
    iterations: int
    warm: bool
    shed_mw: float
    outcomes: list[Outcome]
    values_without_actuals: int  # over those outcomes: series that kept their forecasts
    observation: Observation  # what its alerts rest on
    standing: Standing | None = None  # Earlier releases did not record it.


@dataclass(frozen=True)
class Checkpoint:
    valid_at: datetime
    plan: list[tuple[datetime, SetPoints]]
    warm_starts: str  # one for each of the plan's steps, in base 64


_CYCLE, _CHECKPOINT = TypeAdapter(Cycle), TypeAdapter(Checkpoint)


class Journal:
    """A cycle counts once the checkpoint has reached it, so a replay can be killed at any moment."""

    def __init__(self, folder: Path, method: str) -> None:
        stem = method.replace(":", "_")
        self._lines, self._checkpoint = folder / f"{stem}.jsonl", folder / f"{stem}.checkpoint.json"

    def checkpoint(self) -> Checkpoint | None:
        try:
            return _CHECKPOINT.validate_json(self._checkpoint.read_bytes()) if self._checkpoint.exists() else None
        except ValidationError:
            raise InputError(f"{self._checkpoint}: is damaged; delete it to replay this method anew") from None

    def cycles(self) -> Iterator[Cycle]:
        if (reached := self.checkpoint()) is None:
            return
        lines = self._lines.read_bytes().splitlines() if self._lines.exists() else []
        for line in lines:
            try:
                cycle = _CYCLE.validate_json(line)
            except ValidationError:
                break
            yield cycle
            if cycle.valid_at == reached.valid_at:
                return
        raise InputError(f"{self._lines}: is damaged; delete {self._checkpoint.name} to replay this method anew")

    def resume(self) -> Checkpoint | None:
        """Drop what was written after the checkpoint."""
        write_text(self._lines, "".join(_CYCLE.dump_json(cycle).decode() + "\n" for cycle in self.cycles()))
        return self.checkpoint()

    def add(self, cycle: Cycle, checkpoint: Checkpoint) -> None:
        with self._lines.open("ab") as file:
            file.write(_CYCLE.dump_json(cycle) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        write_text(self._checkpoint, _CHECKPOINT.dump_json(checkpoint).decode())
