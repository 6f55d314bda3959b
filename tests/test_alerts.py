"""When alerts are raised and ended, and how receivers hear of them."""

import signal
from dataclasses import replace

import pytest
from servers import Receiver
from service_support import NOON, Desk, Process, write_study
from test_service_metrics import SECURE

from scopf_daemon.formats.settings import AlertSettings
from scopf_daemon.risk.calibration import MEASURES
from scopf_daemon.security.levels import grade
from scopf_daemon.security.result import ContingencyResult, PairResult, Shed
from scopf_daemon.service.alerts.book import AlertBook
from scopf_daemon.service.alerts.desk import ACKNOWLEDGEMENT
from scopf_daemon.service.alerts.findings import observe
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.run import Run, Step

FAILED = replace(SECURE, status="failed", reason="no reason")
DIVERGED = replace(SECURE, status="breach", contingencies=(ContingencyResult("branch:1", "A", "diverged"),))


def breached(use, limit="flow:2"):
    pair = PairResult("branch:1", limit, "flow on B", "flow", use / 10, 0.1, 0.0, 1.0, "% of rating", None, use / 10)
    pair = replace(pair, value=200.0, limit_value=200.0, value_unit="MVA", element="B", element_type="line")
    return replace(SECURE, status="breach", breaches=(pair,))


class Watch:
    def __init__(self):
        self.book, self.inputs = AlertBook(), Inputs(None, ())

    def __call__(self, recommended=SECURE, standing=SECURE, **run):
        """What a run announces."""
        seen = observe(Run("id", Step(NOON, standing), (Step(NOON, recommended),), 1.0, **run), self.inputs)
        return [f"{one.finding.name} {one.state}" for one in self.book.update(seen, AlertSettings(), NOON).news]

    def until_quiet(self):
        return [self() for _ in range(AlertSettings().clear_after)]


@pytest.fixture
def watch():
    return Watch()


def test_a_pair_that_hovers_at_its_budget_raises_nothing(watch):
    assert not any(watch(result, result) for result in (breached(1.1), breached(1.9), SECURE) * 5)


def test_a_small_breach_that_lasts_is_raised_once_and_ends_late(watch):
    assert [watch(breached(1.1)) for _ in range(4)] == [[], [], ["recommended_breach firing"], []]
    assert not any(watch(result) for result in (SECURE, breached(1.03)) * 5)
    *before, last = watch.until_quiet()
    assert (any(before), last) == (False, ["recommended_breach resolved"])


def test_a_large_breach_is_raised_at_once_and_names_its_place_size_and_step(watch):
    assert watch(breached(30), breached(30)) == ["recommended_breach firing"]
    (alert,) = watch.book.open.values()
    assert alert.finding.summary.startswith(
        "Line B would carry 200 MVA, 100% of its rating, after the loss of A, at 2026-07-05 12:00 UTC; no redispatch"
    )
    assert (alert.finding.size, alert.finding.unit, alert.finding.severity) == (3, "% of rating", "warning")


@pytest.mark.parametrize("standing", [breached(500), DIVERGED, replace(FAILED, generators=("set points",))])
def test_the_standing_plan_alerts_on_what_the_recommendation_cures(watch, standing):
    assert watch(SECURE, standing) == ["standing_breach firing"]


def test_a_recommendation_that_is_not_applied_is_raised_in_the_end(watch):
    assert not any(watch(standing=breached(5, f"flow:{limit}")) for limit in range(9))
    assert [watch(standing=breached(5)) for _ in range(3)] == [[], [], ["standing_breach firing"]]


@pytest.mark.parametrize(
    ("unknown", "name"), [(FAILED, "unevaluated_contingencies"), (DIVERGED, "diverged_contingency")]
)
def test_an_unknown_risk_is_an_alert_and_resolves_no_other(watch, unknown, name):
    watch(breached(30))
    assert [news for _ in range(9) for news in watch(unknown)] == [f"{name} firing"]
    assert watch.until_quiet()[-1] == ["recommended_breach resolved", f"{name} resolved"]


def test_shed_load_stale_series_and_a_missed_deadline_are_raised_at_once(watch):
    result = replace(SECURE, status="breach", shed=(Shed("bus:3", 4.0),), stale_series=("load",))
    assert watch(result, missed_deadline=True) == [
        "shed_load firing",
        "stale_forecasts firing",
        "missed_deadline firing",
    ]


def test_poor_calibration_needs_evidence_and_has_hysteresis(watch):
    def at(ratio, errors=5000):
        watch.inputs = Inputs(None, (), {"normal": dict.fromkeys(MEASURES, (1.0, ratio))}, errors)
        return [news for news in watch.until_quiet() if news]

    assert at(9, errors=50) == at(1.8) == []
    assert (at(2.1), at(1.8), at(1.2)) == ([["poor_calibration firing"]], [], [["poor_calibration resolved"]])


def test_an_acknowledged_pair_stays_quiet_until_it_worsens(watch):
    watch(breached(30))
    watch.book.acknowledge(list(watch.book.open.values()), "known", NOON)
    assert watch(breached(36)) == []
    assert watch.until_quiet()[-1] == ["recommended_breach resolved"]
    assert watch(breached(33)) == []
    assert watch(breached(38)) == ["recommended_breach firing"]
    assert not watch.book.acknowledgements


def test_an_acknowledgement_of_shed_load_ends_with_its_alert(watch):
    shedding = replace(SECURE, status="breach", shed=(Shed("bus:3", 4.0),))
    watch(shedding)
    watch.book.acknowledge(list(watch.book.open.values()), "", NOON)
    watch.until_quiet()
    assert watch(shedding) == ["shed_load firing"]


def test_a_real_run_with_shed_load_names_the_bus_and_a_stale_plan_keeps_it(tmp_path):
    desk = Desk(tmp_path)
    desk.send("2026-07-05T12:00Z,load:3,400")
    run = desk.cycle()
    findings = {one.name: one for one in observe(run, desk.inputs()).findings}
    stale = replace(run, steps=(Step(NOON, FAILED),)).with_last_plan(run)
    assert stale.steps[0].result.shed == run.steps[0].result.shed
    assert findings["shed_load"].size > 100
    assert findings["shed_load"].limit_name in findings["shed_load"].summary


def test_notices_outlast_a_failing_receiver_and_a_kill_and_come_in_order(tmp_path):
    with Receiver(status=503) as receiver, Receiver() as pulse:
        settings = f'[alerts]\nwebhooks = ["{receiver.url}"]\nheartbeat = "{pulse.url}"'
        study = write_study(tmp_path, interval="0.3s", settings=settings)
        with Process(tmp_path, "run", study) as daemon:
            daemon.set_load(250)
            daemon.wait_for(lambda: len(receiver.refused) > 1)
            raised = {alert["id"] for alert in daemon.alerts("recommended_breach")}
            assert daemon.http.post("/api/v1/acknowledgements", json={"alerts": ["?"]}).status_code == 400
            assert daemon.http.post("/api/v1/acknowledgements", json={"alerts": "all"}).json()["acknowledged"] >= 2
            assert daemon.metrics()("scopf_alerts", alert="recommended_breach") == [0, len(raised)]
        assert "hidden-path" not in daemon.output
        assert pulse.taken[0].keys() == {"run", "status"}
        receiver.status = 200
        with Process(tmp_path, "run", study) as daemon:
            one = daemon.every("acknowledgements")[0]["id"]
            assert daemon.http.delete(f"/api/v1/acknowledgements/{one}").status_code == 204
            assert [alert["id"] for alert in daemon.alerts("recommended_breach")] == [one]
            daemon.set_load(100)
            daemon.wait_for(lambda: len(receiver.alerts("recommended_breach", "resolved")) == len(raised))
            assert daemon.stop(signal.SIGTERM) == 0
    assert receiver.taken[0]["id"] == receiver.refused[0]["id"] == receiver.refused[1]["id"]
    states = [alert["state"] for body in receiver.taken for alert in body["alerts"] if alert["id"] == one]
    assert states == ["firing", "acknowledged", "firing", "resolved"]
    named = {"contingency", "limit", "size", "unit", "valid_at"}
    assert all(named <= alert.keys() for alert in receiver.alerts("recommended_breach", "firing"))


def pairs(*rows):
    """A result with breaches of (contingency, limit, excess)."""
    kinds = {"flow": ("flow", "% of rating"), "vmin": ("voltage", "% of nominal")}
    breaches = []
    for state, limit, excess in rows:
        kind, unit = kinds.get(limit[:4], ("active", "MW"))
        pair = PairResult(state, limit, limit, kind, excess, 0.01, excess, 0.0, unit, None, excess)
        breaches.append(replace(pair, level=grade(pair)))
    cases = tuple(ContingencyResult(state, state, "solved") for state in {row[0] for row in rows} - {"base"})
    return replace(SECURE, status="breach", breaches=tuple(breaches), contingencies=cases)


def test_a_unit_at_its_own_limit_calls_nobody(watch):
    result = pairs(("base", "pmax:1", 500))
    assert not any([watch(result, result) for _ in range(5)] + [watch(standing=result) for _ in range(5)])


def test_one_cause_is_one_alert(watch):
    short = [(f"gen:{unit}", "reserve:up", 70 + unit) for unit in range(10)]
    sagging = [("branch:1", f"vmin:{bus}", bus) for bus in range(2, 8)]
    assert len(watch(pairs(*short, ("base", "pmax:1", 9)))) == 1
    assert len(watch(pairs(*short, *sagging))) == 1
    assert len(watch(pairs(*short, *sagging, ("branch:2", "flow:9", 20)))) == 1


def test_a_cause_keeps_its_alert_when_another_outage_becomes_the_worst(watch):
    assert watch(pairs(("gen:1", "reserve:up", 50), ("gen:2", "reserve:up", 40)))
    assert not any(watch(pairs(("gen:2", "reserve:up", 50))) for _ in range(5))
    assert len(watch.book.open) == 1


def test_an_alert_is_announced_again_when_its_level_rises(watch):
    assert [len(watch(pairs(("branch:1", "flow:2", excess)))) for excess in (1, 1.5, 3, 1, 3)] == [1, 0, 1, 0, 0]


@pytest.mark.parametrize(
    ("later", "state"),
    [
        ([("branch:3", "flow:2", 1.9)], "acknowledged"),
        ([("branch:1", "flow:2", 2.1)], "firing"),
        ([("branch:1", "flow:2", 1.9), ("branch:1", "flow:5", 1.0)], "firing"),
    ],
)
@pytest.mark.parametrize("plan", ["recommended", "standing"])
def test_an_acknowledgement_covers_no_higher_level_and_no_other_limit(watch, plan, later, state):
    watch(**{plan: pairs(("branch:1", "flow:2", 1.9))})
    watch.book.acknowledge(list(watch.book.open.values()), "", NOON)
    watch(**{plan: pairs(*later)})
    assert [alert.state for alert in watch.book.open.values()] == [state]


@pytest.mark.parametrize("is_acknowledged", [True, False])
@pytest.mark.parametrize("plan", ["recommended", "standing"])
def test_an_overload_is_announced_again_when_its_outage_has_happened(watch, plan, is_acknowledged):
    watch(**{plan: pairs(("branch:1", "flow:2", 30))})
    watch.book.acknowledge(list(watch.book.open.values()) * is_acknowledged, "", NOON)
    assert [watch(**{plan: pairs(("base", "flow:2", 30))}) for _ in range(2)] == [[f"{plan}_breach firing"], []]


@pytest.mark.parametrize(("later", "news"), [(4, []), (45, ["standing_breach firing"])])
@pytest.mark.parametrize("worst", ["flow", "divergence"])
def test_an_acknowledgement_ends_when_a_lesser_breach_grows(watch, worst, later, news):
    def standing(excess):
        result = pairs(("branch:2", "flow:5", excess), *[("branch:3", "flow:2", 50)] * (worst == "flow"))
        return replace(result, contingencies=result.contingencies + DIVERGED.contingencies * (worst != "flow"))

    watch(standing=standing(3))
    watch.book.acknowledge(list(watch.book.open.values()), "", NOON)
    assert watch(standing=standing(later)) == news


def test_the_standing_alert_is_announced_again_when_it_moves_to_another_line(watch):
    news = [watch(standing=pairs(("branch:1", f"flow:{line}", 30))) for line in (2, 5, 2, 5)]
    assert list(map(len, news)) == [1, 1, 0, 0]


@pytest.mark.parametrize("state", ["branch:1", "base"])
def test_an_acknowledgement_of_an_earlier_release_still_holds(watch, state):
    stored = f'{{"id": "a", "name": "recommended_breach", "key": "{state} flow:2", "size": 9, "unit": "% of rating", '
    given = ACKNOWLEDGEMENT.validate_json(stored + '"note": "", "given_at": "2026-07-05T12:00:00Z"}')
    watch.book = AlertBook((), [given])
    assert (watch(pairs((state, "flow:2", 9))), len(watch.book.open)) == ([], 1)
