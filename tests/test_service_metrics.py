"""What is not known to be secure never reads as secure."""

import json
import math
import time
from dataclasses import replace
from datetime import timedelta

import pytest
from prometheus_client import generate_latest
from service_support import NOON, Samples, SetClock, write_study

from scopf_daemon.formats.study import read_study
from scopf_daemon.risk.policy import ALL_KINDS
from scopf_daemon.security.result import ContingencyResult, PairResult, Result, Shed
from scopf_daemon.service.board import Board, Posted
from scopf_daemon.service.metrics import Metrics
from scopf_daemon.service.run import Run, Step, format_run

INTERVAL = timedelta(minutes=15)
SECURE = Result(
    status="secure",
    cost=1.0,
    weighting="linear",
    risk_model="nonlinear",
    generators=(),
    buses=(),
    contingencies=(ContingencyResult("branch:1", "A", "solved"),),
    budget_use={"base": dict.fromkeys(ALL_KINDS, 0.25), "contingency": dict.fromkeys(ALL_KINDS, 0.5)},
)


class Watched:
    def __init__(self, folder, settings=""):
        self.clock, study = SetClock(), read_study(write_study(folder, settings=settings))
        self.board = Board(self.clock, lambda: study.settings.horizon)
        self.metrics = Metrics(self.board, self.clock, study)

    def publish(self, *results, standing=SECURE):
        run = Run("id", Step(NOON, standing), tuple(Step(NOON, result) for result in results), 0.1)
        self.board.publish(Posted(run, time.monotonic()))
        self.metrics.count_cycle(run, run.status)
        return self.scrape()

    def scrape(self):
        return Samples(generate_latest(self.metrics.registry).decode())


@pytest.fixture
def watched(tmp_path):
    return Watched(tmp_path)


def assert_unknown(samples, **plan):
    assert set(samples("scopf_risk_breaches", **plan) + samples("scopf_risk_budget_use_ratio", **plan)) == {math.inf}
    assert set(samples("scopf_expected_violation", **plan)) == {math.inf}
    assert set(samples("scopf_plan_secure", **plan)) == {0}


def test_all_series_exist_before_the_first_run_and_none_looks_safe(watched):
    before = watched.scrape()
    assert_unknown(before)
    assert before("scopf_contingencies", outcome="not_evaluated") == [3]
    assert watched.board.why_not_ready()
    assert watched.publish(SECURE).series == before.series


def test_one_failed_step_makes_the_plan_unknown(watched):
    samples = watched.publish(SECURE, replace(SECURE, status="failed", budget_use={}))
    assert_unknown(samples, plan="recommended")
    assert samples("scopf_plan_secure", plan="standing") == [1]
    assert samples("scopf_cycles_total", outcome="failed") == [1]
    assert samples("scopf_last_success_timestamp_seconds") == [0]
    assert watched.board.why_not_ready()


@pytest.mark.parametrize("outcome", ["diverged", "not_evaluated"])
def test_an_unsolved_contingency_has_unknown_risk(watched, outcome):
    unsolved = replace(SECURE, status="breach", contingencies=(ContingencyResult("branch:1", "A", outcome),))
    samples = watched.publish(unsolved, SECURE)
    assert set(samples("scopf_risk_budget_use_ratio", plan="recommended", state="contingency")) == {math.inf}
    assert set(samples("scopf_risk_budget_use_ratio", plan="recommended", state="base")) == {0.25}
    assert set(samples("scopf_risk_breaches", plan="recommended")) == {math.inf}
    assert samples("scopf_contingencies", outcome=outcome) == [1]


def test_shed_load_is_not_secure(watched):
    samples = watched.publish(replace(SECURE, status="breach", shed=(Shed("bus:1", 3.0),)))
    assert samples("scopf_plan_secure", plan="recommended") == [0]


def test_a_pair_breached_in_several_steps_counts_once(watched):
    pair = PairResult("branch:1", "flow:2", "B", "flow", 0.3, 0.1, 0.2, 0.1, "% of rating")
    breached = replace(SECURE, status="breach", breaches=(pair,), budget_use={"contingency": {"flow": 3.0}})
    samples = watched.publish(SECURE, breached, breached)
    assert samples("scopf_risk_breaches", plan="recommended") == [1, 0, 0, 0, 0]
    assert max(samples("scopf_risk_budget_use_ratio", plan="recommended")) == 3


def test_a_secure_run_goes_stale(watched):
    assert watched.publish(SECURE)("scopf_plan_secure") == [1, 1]
    watched.clock.time += 2 * INTERVAL
    assert watched.board.why_not_ready() is None
    watched.clock.time += timedelta(seconds=1)
    assert watched.board.why_not_ready()
    assert_unknown(watched.scrape())
    run = json.loads(format_run(watched.board.latest()))
    assert run["stale"]
    assert {run["status"], run["standing"]["status"], run["steps"][0]["status"]} == {"failed"}
