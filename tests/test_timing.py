"""Deadlines, ticks, and clocks that are set."""

import json
import os
import signal
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import time_machine
from service_support import NOON, PATIENCE_SECONDS, Desk, eventually

from scopf_daemon.formats.restore import restore
from scopf_daemon.formats.warm_starts import format_warm_starts, parse_warm_starts
from scopf_daemon.security.assess import assess
from scopf_daemon.security.monitor import Monitor
from scopf_daemon.service.clock import cycle_time
from scopf_daemon.service.conductor import Conductor
from scopf_daemon.service.cycle import Planner
from scopf_daemon.service.solver import Solver
from scopf_daemon.service.ticker import Ticker

INTERVAL = timedelta(minutes=15)


@pytest.fixture
def desk(tmp_path):
    """With a load that takes many rounds to secure."""
    desk = Desk(tmp_path, horizon='\ndeadline = "3s"')
    desk.send("2026-07-05T12:00Z,load:3,150")
    return desk


def assert_true_risk(desk, result):
    again = assess(*restore(desk.problem(), result))
    assert (again.status, len(again.breaches)) == (result.status, len(result.breaches))
    assert again.budget_use["contingency"] == pytest.approx(result.budget_use["contingency"], rel=1e-4, abs=1e-6)


def with_time_for(rounds):
    """A monitor whose clock counts rounds."""
    done = []
    return Monitor(done.append, should_stop=lambda: len(done) >= rounds, seconds_left=lambda: rounds - len(done))


@pytest.mark.parametrize("rounds", [2, 4, 5])
def test_at_the_deadline_each_step_has_its_best_dispatch_with_its_true_risk(desk, rounds):
    run = Planner(with_time_for(rounds)).cycle(desk.inputs())
    assert run.steps[0].result.statistics.cut_short
    assert not run.steps[0].result.statistics.converged
    for step in run.steps[: 1 if rounds == 2 else 2]:
        assert_true_risk(desk, step.result)


def test_with_no_dispatch_in_time_the_last_plan_stands_in_marked_stale(desk):
    good, planner = desk.cycle(), Planner(with_time_for(0))
    assert not planner.cycle(desk.inputs()).with_last_plan(None).steps[0].result.generators
    desk.clock.time += INTERVAL
    late = planner.cycle(desk.inputs()).with_last_plan(good)
    later = planner.cycle(desk.inputs()).with_last_plan(late)
    for run in (late, later):
        assert (run.stale, run.status, run.steps[0].set_points_from) == (True, "failed", good.id)
        assert run.steps[0].result.generators == good.steps[1].result.generators
        assert {case.outcome for case in run.steps[0].result.contingencies} == {"not_evaluated"}


def test_a_solver_that_hangs_after_a_round_still_gives_that_rounds_dispatch(desk):
    class Hanging(Solver):
        def _messages(self, *arguments):
            for message in super()._messages(*arguments):
                if message[2:3] and message[2]:
                    os.kill(self.pid, signal.SIGSTOP)
                yield message

    solver, conductor, inputs = Hanging(), Conductor(desk.database, desk.backlog), desk.inputs()
    try:
        assert solver.wait_until_ready(time.monotonic() + PATIENCE_SECONDS, bool)
        started = time.monotonic()
        run = conductor.conclude("id", inputs, conductor.solve(solver, "id", inputs, started, bool)[1], started)
    finally:
        solver.close()
    assert (run.missed_deadline, run.stale, solver.restarts["hang"]) == (True, False, 1)
    assert json.loads(conductor.plan.set_points)[0]["units"]["gen:3"][1] == run.steps[0].result.generators[2].p_mw
    assert_true_risk(desk, run.steps[0].result)


@pytest.mark.parametrize(
    "spoil", [lambda x: x * np.nan, lambda x: x[:3], lambda x: x * 1e6], ids=["nan", "short", "far"]
)
def test_a_warm_start_that_fails_is_followed_by_a_cold_one(tmp_path, spoil):
    desk = Desk(tmp_path)
    cost = desk.cycle().steps[0].result.cost
    (start,) = parse_warm_starts(format_warm_starts([desk.planner.plan[0].warm_start]))
    start = replace(start, iterate=replace(start.iterate, variables=spoil(start.iterate.variables)))
    desk.planner.plan = [replace(step, warm_start=start) for step in desk.planner.plan]
    run = desk.cycle()
    assert (run.status, run.steps[0].result.cost) == ("secure", pytest.approx(cost, rel=1e-4))


def test_the_plan_stays_in_force_when_the_clock_is_set_back(desk):
    desk.send("2026-07-05T10:00Z,load:3,150")
    desk.cycle()
    desk.clock.time -= timedelta(minutes=50)
    assert desk.cycle().standing.result.status == "secure"


def test_a_cycle_plans_from_its_tick():
    assert cycle_time(NOON + timedelta(seconds=1.5), INTERVAL) == NOON
    assert cycle_time(NOON + timedelta(minutes=7, microseconds=5), INTERVAL) == NOON + timedelta(minutes=7)


@pytest.fixture
def ticker():
    made = []
    yield lambda period: made.append(Ticker(period)) or made[0]
    made[0].close()


def test_missed_ticks_come_as_one(ticker):
    ticks, started = ticker(timedelta(seconds=0.1)), time.monotonic()
    time.sleep(1)
    assert 3 <= ticks.take(1) <= 2 + (time.monotonic() - started) / 0.1


@pytest.mark.parametrize("hours", [1, -1, 24 * 365, -24 * 365])
def test_setting_the_clock_neither_skips_nor_doubles_a_cycle(ticker, hours):
    with time_machine.travel(datetime.now(UTC)) as clock:
        ticks = ticker(timedelta(seconds=1))
        eventually(lambda: ticks.take(0.05))
        eventually(lambda: ticks.take(0.05))
        started, counts = time.monotonic(), []
        clock.shift(timedelta(hours=hours, seconds=0.3))
        while sum(counts) < 2:
            counts.append(eventually(lambda: ticks.take(0.05)))
        assert sum(counts) <= time.monotonic() - started + 0.6


def test_ticks_fall_on_whole_intervals_through_a_change_to_summer_time(ticker):
    with time_machine.travel(datetime(2026, 3, 29, 1, 52, 29, tzinfo=ZoneInfo("Europe/Berlin"))):
        assert ticker(INTERVAL)._seconds_to_next() == pytest.approx(451, abs=2)
