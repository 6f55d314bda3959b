"""A risk of collapse, and a risk that the linearisation misses, wherever results are read or shown."""

import io
import json
import math
from dataclasses import replace
from importlib import import_module

import pytest
from browser import Tab, chromium
from playwright.sync_api import expect
from service_support import NOON, Desk, write_study
from test_alerts import Watch
from test_service_metrics import SECURE, Watched

from scopf_daemon.cli import main
from scopf_daemon.cli.verdict import show_result
from scopf_daemon.formats.restore import as_assessed
from scopf_daemon.formats.results import read_result, result_to_jsonable, write_result
from scopf_daemon.formats.study import read_study
from scopf_daemon.methods.comparison import Comparison
from scopf_daemon.risk.policy import ALL_KINDS, KINDS
from scopf_daemon.security.assess import assess
from scopf_daemon.security.levels import grade
from scopf_daemon.security.result import PairResult, Statistics
from scopf_daemon.service.job import NO_PLAN, make_job, read_job
from scopf_daemon.service.run import Run, Step, failure
from scopf_daemon.service.summary import summarize
from scopf_daemon.views.digest import digest, pair_row
from scopf_daemon.views.explanation import Explanation, Relief

LINEAR_MODEL = '[risk]\nmodel = "linear"'
LINEAR = replace(
    SECURE, risk_model="linear", budget_use={state: dict.fromkeys(KINDS, 0.5) for state in SECURE.budget_use}
)
# The bus holds its voltage at the forecast, and lets go of it at larger errors.
KINK = PairResult("branch:1", "vmin:3", "lower voltage at 3", "voltage", 0.05, 0.01, -10, 0, "% of nominal")
KINK = replace(KINK, expected_violation=0.05, probability=0.01, linear_risk=0.0)


def collapsing(probability, *others):
    names = ("branch:1", "collapse", "voltage collapse", "collapse")
    pair = PairResult(*names, probability, 0.002, -1.55, 1.0, "standard deviations", None, None, probability, 0.0)
    use = SECURE.budget_use | {"contingency": SECURE.budget_use["contingency"] | {"collapse": probability / 0.002}}
    graded = tuple(replace(one, level=grade(one)) for one in (pair, *others))
    return replace(SECURE, status="breach", breaches=graded, budget_use=use)


def explained(_, contingency, limit):
    (pair,) = (one for one in collapsing(0.06, KINK).breaches if one.limit == limit)
    relief = Relief("gen:3", "Town", 20.0, 50.0, "MW", 0.4)
    return Explanation(pair_row(pair, {}, "normal", True), None, pair.excess, 0.0, True, None, [(1, 1)], [], [relief])


def test_a_result_with_collapse_survives_its_file(tmp_path):
    result = replace(collapsing(0.06, KINK), statistics=Statistics(full_sweeps=3))
    write_result(result, tmp_path / "result.json")
    assert read_result(tmp_path / "result.json") == result
    write_result(collapsing(math.nan), tmp_path / "result.json")
    assert math.isnan(read_result(tmp_path / "result.json").budget_use["contingency"]["collapse"])


def test_a_file_that_says_little_is_linear_and_may_name_collapse(tmp_path):
    document = result_to_jsonable(LINEAR)
    del document["risk_model"], document["statistics"]["full_sweeps"]
    document["breaches"] = [{"contingency": "branch:1", "limit": "collapse", "risk": 0.06, "budget": 0.002}]
    (tmp_path / "result.json").write_text(json.dumps(document))
    shown = digest(result := read_result(tmp_path / "result.json"))
    (row,) = shown.pairs
    assert (shown.risk_model, row.kind, row.limit_name, row.probability) == (
        "linear",
        "collapse",
        "voltage collapse",
        0.06,
    )
    assert as_assessed(read_study(write_study(tmp_path)).problem(), result).risk.model == "linear"


@pytest.mark.parametrize(
    ("risk", "linear_risk", "is_far"),
    [(0.05, 0, True), (0.005, 0.05, True), (0.05, 0.045, False), (1e-4, 0, False), (0.05, None, False)],
)
def test_only_a_gap_that_matters_is_far_from_linear(risk, linear_risk, is_far):
    rows = digest(collapsing(0.06, replace(KINK, risk=risk, linear_risk=linear_risk))).pairs
    assert [row.is_far_from_linear for row in rows] == [False, is_far]


def test_the_verdict_gives_the_probability_and_says_where_the_linearisation_misleads():
    show_result(collapsing(0.06, KINK), stream := io.StringIO())
    text = " ".join(stream.getvalue().split())
    assert text.startswith("Critical: The voltage would collapse with a probability of 6% after the loss of A.")
    assert "collapse over 1,000%" in text
    assert "voltage collapse (collapse) probability 6%, budget 0.2% over 1,000%" in text
    assert "Use if linear" in text
    assert "-10.00 ± 0.00% of nominal 500% 0%" in text


@pytest.mark.parametrize(
    ("settings", "status", "words"),
    [
        ("[risk]\nbudget = { collapse = 0.005 }", 0, "Voltage collapse: a budget of 0.005"),
        (LINEAR_MODEL, 0, "Voltage collapse: not assessed"),
        ("[risk]\nseverity = { collapse = 2 }", 2, "set it in risk.budget"),
        ("[risk]\nlimit_budget = { collapse = 0.1 }", 2, "set it in risk.budget"),
    ],
)
def test_check_tells_how_collapse_is_treated(tmp_path, capsys, settings, status, words):
    assert main(["check", str(write_study(tmp_path, settings=settings))]) == status
    assert words in "".join(capsys.readouterr())


def test_the_template_shows_the_model_and_the_collapse_budget(tmp_path):
    write_study(tmp_path)
    study = tmp_path / "new.toml"
    assert main(["init", str(tmp_path / "triangle.m"), "--out", str(study)]) == 0
    study.write_text(study.read_text().replace("# model =", "model =").replace("# budget =", "budget ="))
    risk = read_study(study).settings.risk
    assert ("model" in risk.model_fields_set, risk.model, risk.budget["collapse"]) == (True, "nonlinear", 0.001)


@pytest.mark.parametrize(
    ("settings", "options", "kinds", "largest"),
    [
        ("", [], ALL_KINDS, 10),
        (LINEAR_MODEL, [], KINDS, 10),
        ("[risk]\nbudget = { collapse = 0.2 }", ["--kind", "collapse"], ("collapse",), 2),
    ],
)
def test_a_sweep_scales_collapse_and_keeps_it_a_probability(tmp_path, monkeypatch, settings, options, kinds, largest):
    asked = []

    def record(problem, variants, draws, seed, scaled, monitor):
        asked.append((tuple(scaled), variants[-1].budget_factor))
        words = {"varies": "budget", "study": "", "weighting": "linear"}
        return Comparison(**words, budget={}, draws=draws, seed=seed, cost_without_uncertainty=None, entries=())

    monkeypatch.setattr(import_module("scopf_daemon.methods.compare"), "compare", record)
    main(["sweep", str(write_study(tmp_path, settings=settings)), *options])
    assert asked == [(kinds, largest)]


def test_the_linear_model_has_no_collapse_to_sweep(tmp_path, capsys):
    assert main(["sweep", str(write_study(tmp_path, settings=LINEAR_MODEL)), "--kind", "collapse"]) == 2
    assert "does not assess collapse" in capsys.readouterr().err


def test_the_daemons_line_gives_the_probability():
    run = Run("id", Step(NOON, collapsing(0.06)), (Step(NOON, SECURE),), 1.0)
    assert "standing CRITICAL (The voltage would collapse with a probability of 6% after" in summarize(run)


def test_collapse_alerts_and_stays_acknowledged_until_it_is_likelier():
    watch = Watch()
    assert watch(collapsing(0.06), collapsing(0.06)) == ["recommended_breach firing"]
    (alert,) = watch.book.open.values()
    assert (alert.finding.size, alert.finding.unit) == (6, "%")
    assert alert.finding.summary.startswith(
        "The voltage would collapse with a probability of 6% after the loss of A, at 2026-07-05 12:00 UTC"
    )
    watch.book.acknowledge([alert], "known", NOON)
    assert (watch(collapsing(0.07)), watch(collapsing(0.08))) == ([], ["recommended_breach firing"])


@pytest.mark.parametrize(("left", "is_raised"), [(0.003, True), (0.05, False)])
def test_the_standing_plan_alerts_on_a_collapse_that_the_recommendation_lessens(left, is_raised):
    assert ("standing_breach firing" in Watch()(collapsing(left), collapsing(0.06))) == is_raised


def test_collapse_and_full_sweeps_have_metrics_from_the_start(tmp_path):
    watched = Watched(tmp_path)
    before = watched.scrape()
    assert (before("scopf_risk_budget", kind="collapse"), before("scopf_full_sweeps_total")) == ([0.001], [0])
    assert before("scopf_risk_breaches", kind="collapse") == [math.inf] * 2
    step = replace(collapsing(0.06), statistics=Statistics(full_sweeps=2))
    after = watched.publish(step, step)
    assert after("scopf_risk_breaches", kind="collapse") == [0, 1]
    assert after("scopf_risk_budget_use_ratio", plan="recommended", kind="collapse") == [0.25, 30]
    assert (after("scopf_full_sweeps_total"), after.series) == ([4], before.series)


def test_collapse_that_was_not_assessed_never_reads_as_zero(tmp_path):
    samples = Watched(tmp_path).publish(LINEAR, standing=LINEAR)
    assert set(samples("scopf_risk_budget_use_ratio", kind="collapse")) == {math.inf}
    assert samples("scopf_risk_breaches", plan="standing") == [0, 0, 0, 0, math.inf]
    samples = Watched(tmp_path, LINEAR_MODEL).publish(LINEAR, standing=LINEAR)
    assert samples("scopf_risk_breaches", plan="standing") == [0, 0, 0, 0]
    assert len(samples("scopf_risk_budget")) == len(samples("scopf_risk_budget_use_ratio")) / 4 == len(KINDS)


def test_a_stored_job_keeps_its_model_and_one_that_names_none_is_linear(tmp_path):
    job = make_job(Desk(tmp_path).inputs(), NO_PLAN, b"")
    source = json.loads(job.study)
    del source["settings"]["risk"]
    studies = [read_job(one)[0].study for one in (job, job._replace(study=json.dumps(source).encode()))]
    assert [study.problem().risk.model for study in studies] == ["nonlinear", "linear"]
    assert [failure(study, "").risk_model for study in studies] == ["nonlinear", "linear"]


@pytest.mark.integration
def test_the_console_shows_collapse_with_no_curve_and_both_risks_of_a_kink(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = collapsing(0.06, KINK)
    result = assess(read_study(write_study(tmp_path)).problem())
    result = replace(result, study="study.toml", statistics=Statistics(rounds=1))
    fields = {name: getattr(made, name) for name in ("status", "risk_model", "breaches", "budget_use")}
    write_result(replace(result, **fields), "result.json")
    write_result(replace(result, study=None, risk_model="linear", budget_use=LINEAR.budget_use), "linear.json")
    monkeypatch.setattr("scopf_daemon.report.of_results._check_unchanged", lambda *_: None)
    monkeypatch.setattr(
        "scopf_daemon.report.content.explain",
        lambda *asked: explained(*asked[:2], asked[2] if asked[2] == "collapse" else KINK.limit),
    )
    assert main(["report", "result.json"]) == main(["report", "linear.json"]) == 0
    with chromium() as browser:
        with Tab(browser, (tmp_path / "result.html").as_uri()) as tab:
            texts = {view: " ".join(text.split()) for view, text in tab.visit_every_view().items()}
            assert "probability 6%, 30× its budget" in texts["Verdict"]
            assert "Voltage collapse ▲ 30×" in texts["Ahead"]
            assert "→ ▲ 30× –" in texts["What to do"]
            assert "▲ 30× 6% – 0.2%" in texts["Why"]
            tab.open("Why")
            dialog = tab.page.get_by_role("dialog")
            tab.rows("Pairs").first.click()
            expect(tab.rows("Relief").first).to_contain_text("Town")
            expect(dialog).to_contain_text("Distance to collapse")
            expect(dialog.locator("svg")).to_have_count(0)
            tab.press("Close")
            tab.rows("Pairs").nth(1).click()
            for words in ("True risk0.050%", "Linearised risk0%", "small errors do not move it"):
                expect(dialog).to_contain_text(words)
        with Tab(browser, (tmp_path / "linear.html").as_uri()) as tab:
            assert "Voltage collapse not assessed" in " ".join(tab.visit_every_view()["Ahead"].split())
