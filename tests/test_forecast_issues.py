"""Which issue holds, in the daemon, after a restart and in replay; and ENTSO-E's outage notices."""

import gzip
import random
from datetime import UTC, datetime, timedelta
from itertools import permutations
from time import sleep

import pytest
from series_support import load_forecast, notice, zipped
from service_support import Desk

from scopf_daemon import InputError
from scopf_daemon.backtest.fit import fit_errors
from scopf_daemon.backtest.history import history_files, read_history
from scopf_daemon.backtest.replay import History
from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.risk.error_statistics import ErrorStatistics
from scopf_daemon.service.inbox import QUIET_SECONDS, Inbox
from scopf_daemon.service.knowledge import Knowledge
from scopf_daemon.service.planning.forecast_issues import ForecastIssues
from scopf_daemon.service.planning.grid_state import Entry, position_at

NOON, QUARTER = datetime(2026, 7, 5, 12, tzinfo=UTC), timedelta(minutes=15)
OLD_QUARTERS = load_forecast("A01", "08:00", (15, [100] * 4))
CURRENT_HOUR = load_forecast("A18", "11:00", (60, [130]))
DAY_AHEAD_FETCHED_LATER = load_forecast("A01", "11:05", (15, [105] * 4))


@pytest.fixture
def desk(tmp_path):
    return Desk(tmp_path, settings="[forecasts]\nlearn = false")


def post(desk, content):
    return desk.intake.take_series(content.encode() if isinstance(content, str) else content, "test")


def in_force(desk, *minutes):
    """As it is, and the same after a restart with only the batches that are still needed."""

    def values():
        times = [NOON + timedelta(minutes=n) for n in minutes]
        outlooks = (desk.intake.inputs(time, [time + timedelta(minutes=1)]).outlooks[0] for time in times)
        return [{target.kind: mw for target, mw in outlook.values.items()} for outlook in outlooks]

    before = values()
    desk.inputs()
    desk.restart()
    assert values() == before
    return before


@pytest.mark.parametrize("documents", permutations((OLD_QUARTERS, CURRENT_HOUR, DAY_AHEAD_FETCHED_LATER)), ids=len)
def test_the_latest_process_holds_over_its_whole_period(desk, documents):
    for document in documents:
        post(desk, document)
    assert in_force(desk, 0, 15, 45) == [{"load": 130}] * 3
    assert post(desk, DAY_AHEAD_FETCHED_LATER).superseded == 4


def test_the_spacing_of_an_issue_gives_its_periods(desk):
    times = [f"{NOON + n * QUARTER:%Y-%m-%dT%H:%MZ}" for n in range(12)]
    desk.send(*(f"{time},load,100,,2026-07-05T08:00Z" for time in times))
    desk.send(*(f"{time},load,130,,2026-07-05T09:00Z" for time in times[0:8:4]))
    desk.send(f"{times[9]},load,140,,2026-07-05T10:00Z")
    assert [one["load"] for one in in_force(desk, 15, 105, 120, 135, 150)] == [130, 130, 100, 140, 100]


def test_a_short_issue_leaves_the_rest_of_a_longer_one(desk):
    for document in (load_forecast("A18", "11:30", (15, [140])), CURRENT_HOUR, OLD_QUARTERS):
        post(desk, document)
    assert [one["load"] for one in in_force(desk, 0, 15, 45)] == [140, 130, 130]


@pytest.mark.parametrize("seed", range(20))
def test_the_best_issue_that_covers_a_time_holds_in_any_order(seed):
    chance, rows, issues = random.Random(seed), [], ForecastIssues()
    for number in chance.sample(range(30), 30):
        start, issued_at = NOON + chance.randrange(16) * QUARTER, NOON - timedelta(minutes=60 - number)
        more = {
            "period_end": start + chance.choice((1, 2, 4)) * QUARTER,
            "process_type": chance.choice(("", "A01", "A18")),
        }
        rows.append(Forecast(start, "load", number, None, issued_at, **more))
        issues.add(Entry(rows[-1], 1, issued_at), issued_at)
    entries = issues.entries()
    for time in (NOON + n * QUARTER for n in range(20)):
        if covering := [row for row in rows if row.valid_at <= time < row.period_end]:
            has_current = any(row.process_type == "A18" for row in covering)
            newest = max(row.mw for row in covering if row.process_type != "A01" or not has_current)
            assert entries[position_at(entries, time)].forecast.mw == newest


def test_replay_and_fit_rank_issues_as_the_daemon_does(desk, tmp_path):
    (folder := tmp_path / "history").mkdir()
    (folder / "forecasts.zip").write_bytes(zipped(CURRENT_HOUR, DAY_AHEAD_FETCHED_LATER, OLD_QUARTERS))
    (folder / "actuals.csv").write_text("time,actual:load\n2026-07-05T12:00Z,131\n")
    study = desk.intake.study
    rows = list(read_history(history_files([folder]), study, None, lambda *_: None))
    knowledge = Knowledge(study, ErrorStatistics())
    knowledge.enter(History(study, rows).news(None, NOON), NOON)
    assert list(knowledge.inputs(NOON + QUARTER).outlooks[0].values.values()) == [130]
    without_day_ahead = [row for row in rows if row.mw != 105]
    cells = [fit_errors(some, study, None, lambda *_: None).statistics.cells for some in (rows, without_day_ahead)]
    assert (cells[0] == cells[1]).all()


def test_overlapping_notices_leave_the_least(desk):
    post(desk, notice("gen:2", "12:00", "16:00", 20))
    post(desk, notice("gen:2", "13:00", "14:00", 0, "n2"))
    post(desk, notice("gen:2", "13:30", "17:00", 30, "n3"))
    out = {"pmax": 0, "status": 0}
    assert in_force(desk, 30, 60, 100, 130, 250, 310) == [{"pmax": 20}, out, out, {"pmax": 20}, {"pmax": 30}, {}]


@pytest.mark.parametrize("order", [1, -1])
def test_a_revision_replaces_the_whole_notice(desk, order):
    for document in (notice("gen:2", "12:00", "16:00", 0), notice("gen:2", "13:00", "14:00", 20, revision=2))[::order]:
        post(desk, document)
    assert in_force(desk, 30, 70, 130) == [{}, {"pmax": 20}, {}]


@pytest.mark.parametrize("status", ["A09", "A13"])
def test_a_cancellation_ends_its_own_notice_only(desk, status):
    first = notice("gen:2", "12:00", "16:00", 10)
    post(desk, zipped(first, notice("gen:2", "14:00", "15:00", 0, "n2")))
    revision = desk.intake.revision
    post(desk, notice("gen:2", "12:00", "16:00", 10, revision=2, status=status))
    assert desk.intake.revision.grid > revision.grid
    assert post(desk, first).superseded == 1
    assert in_force(desk, 30, 130) == [{}, {"pmax": 0, "status": 0}]


def test_a_notice_lifts_no_derating_and_yields_to_later_news(desk):
    desk.send(
        "2026-07-05T11:00Z,pmax:gen:2,10,,2026-07-04T08:00Z", "2026-07-05T13:00Z,pmax:gen:2,40,,2026-07-04T08:00Z"
    )
    post(desk, notice("gen:2", "12:00", "16:00", 20))
    desk.send("2026-07-05T15:00Z,pmax:gen:2,35")
    assert [one["pmax"] for one in in_force(desk, 30, 70, 190)] == [10, 20, 35]


def test_a_refused_notice_is_a_doubt_until_one_is_taken(desk):
    content = notice("Nowhere", "12:00", "16:00", 0)
    with pytest.raises(InputError, match=r"does not have; name them in forecasts\.series: Nowhere") as refusal:
        post(desk, content)
    desk.intake.note_refusal(str(refusal.value), File("test", content.encode()))
    assert [doubt.cause for doubt in desk.intake.present()[0]] == ["refused_batch"]
    post(desk, notice("gen:2", "12:00", "16:00", 20))
    assert not desk.intake.present()[0]


def test_a_refused_zip_of_series_is_no_refused_snapshot(desk):
    desk.intake.note_refusal("wrong", File("load.zip", zipped("time,lod\n2026-07-05T12:00Z,120\n", suffix="csv")))
    assert not desk.intake.present()[0]


def test_the_inbox_takes_a_whole_gzip_file_and_waits_for_the_rest_of_another(desk, tmp_path):
    inbox, content = Inbox(folder := tmp_path / "inbox", desk.intake), gzip.compress(CURRENT_HOUR.encode())
    (folder / "whole.xml.gz").write_bytes(content)
    (folder / "cut.xml.gz").write_bytes(content[:-9])
    inbox.collect()
    sleep(QUIET_SECONDS + 0.1)
    inbox.collect()
    assert [path.name for path in folder.glob("*.gz")] == ["cut.xml.gz"]
    assert in_force(desk, 15) == [{"load": 130}]


def test_the_log_says_what_was_left_out(desk, caplog):
    assert post(desk, "time,load,Wind\n2026-07-05T12:00Z,120,ND\n").accepted == 1
    assert "test: Cells left out that hold no value: ND in Wind (1)" in caplog.text
