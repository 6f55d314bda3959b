"""Rows, snapshots, refusals, reloads and restarts in any order, against a plain model of the rules."""

import random
from datetime import timedelta

import pytest
from mesh import LINES, RATING, TIGHT, UNITS, ControlRoom, at, in_service, mesh
from service_support import Desk, batch

from scopf_daemon.formats.files import File
from scopf_daemon.formats.forecasts import format_time
from scopf_daemon.formats.study import read_study
from scopf_daemon.grid.errors import InputError

HEADER = "valid_at,series,mw,issued_at,until"
DAY = 86400
SWITCHED = ("branch:1", "branch:4", "gen:3")  # With any of these out, the grid stays whole.
DERATED = "branch:2"
EVENTS = (
    *("row", "snapshot") * 4,
    "plan",
    "replay",
    "forecast",
    "bad snapshot",
    "bad batch",
    "no ratings",
    "dismiss",
    "reload",
    "new case",
    "restart",
)


class Model:
    """What has been reported. An element is `taken` if it is out of service, or for `DERATED`, derated."""

    def __init__(self):
        self.in_network, self.by_row, self.planned = set(), {}, set()
        self.has_snapshot, self.doubts, self.awaited = False, set(), set()

    @property
    def taken(self):
        reported = {one for one in (*SWITCHED, DERATED) if self.by_row.get(one, one in self.in_network)}
        return reported | self.planned

    def row(self, element, is_taken):
        self.by_row[element] = is_taken
        if not is_taken:
            self.planned.discard(element)
        self.awaited.discard(element)
        if not self.awaited:
            self.doubts.discard("refused_batch")

    def snapshot(self, taken, has_ratings):
        def stays(element, is_taken):
            """What the snapshot confirms, or is silent about, shows again if it is dropped."""
            return (element == DERATED and not has_ratings) or (is_taken and element in taken)

        self.by_row = {one: is_taken for one, is_taken in self.by_row.items() if stays(one, is_taken)}
        self.in_network, self.has_snapshot, self.awaited = set(taken), True, set()
        self.doubts = set() if has_ratings else {"lost_ratings"}

    def change_of_case(self):
        if self.has_snapshot:
            self.doubts = self.doubts - {"lost_ratings"} | {"dropped_snapshot"}
        self.in_network, self.has_snapshot = set(), False


def row(element, is_taken, valid_at, until=""):
    series, value = (
        (f"rating:{element}", TIGHT if is_taken else RATING)
        if element == DERATED
        else (f"status:{element}", int(not is_taken))
    )
    return f"{valid_at},{series},{value},,{until}"


def play(chance, model, daemon):
    """One event, told to both. Returns its name."""
    element, edition = chance.choice((*SWITCHED, DERATED)), chance.random()
    event = chance.choice(EVENTS)
    if event == "row":
        is_taken = chance.random() < 0.4
        daemon.rows(row(element, is_taken, daemon.at()))
        model.row(element, is_taken)
    elif event == "plan":
        daemon.rows(row(element, True, daemon.at(), daemon.at(DAY)))
        model.row(element, True)
        model.planned.add(element)
    elif event == "replay" and model.has_snapshot:  # An old "in service" is delivered late.
        daemon.rows(row(element, False, daemon.at(-4 * DAY)))
    elif event == "forecast":
        daemon.rows(f"{daemon.at()},load,{100 + chance.randrange(3)}")
    elif event in ("snapshot", "no ratings"):
        taken = {one for one in (*SWITCHED, DERATED) if chance.random() < 0.25}
        ratings = {DERATED: TIGHT} if DERATED in taken else {}
        if event == "no ratings":
            ratings, taken = dict.fromkeys(LINES, 0), taken - {DERATED} | model.in_network & {DERATED}
        out = taken - {DERATED}
        absent, order = [one for one in sorted(out) if chance.random() < 0.5], chance.sample([*LINES, *UNITS], 10)
        assert daemon.snapshot(mesh(out, absent, order, ratings))
        model.snapshot(taken, has_ratings=event == "snapshot")
    elif event == "bad snapshot":
        assert not daemon.snapshot(mesh()[:200])
        model.doubts.add("refused_snapshot")
    elif event == "bad batch":
        daemon.refused(row(element, True, daemon.at()), f"{daemon.at()},nothing,1")
        model.doubts.add("refused_batch")
        model.awaited.add(element)
    elif event == "dismiss" and (causes := sorted(model.doubts - {"lost_ratings"})):
        daemon.dismiss(cause := chance.choice(causes))
        model.doubts.remove(cause)
        model.awaited = set() if cause == "refused_batch" else model.awaited
    elif event in ("reload", "new case", "restart"):
        if event == "new case" or (event == "restart" and edition < 0.3):
            (daemon.folder / "triangle.m").write_text(mesh() + f"% {edition}\n")
            model.change_of_case()
        daemon.restart() if event == "restart" else daemon.reload()
    return event


class InProcess:
    """The intake alone, on a clock that runs fast."""

    def __init__(self, folder, chance):
        self.folder, self._chance, self.desk = (
            folder,
            chance,
            Desk(folder, case=mesh(), settings="[snapshots]\nstale_after = '300d'"),
        )

    def at(self, seconds=0):
        return format_time(self.desk.clock.time + timedelta(seconds=seconds))

    def wait(self):
        self.desk.clock.time += timedelta(seconds=self._chance.choice((0.01, 2, 90, 400)))

    def rows(self, *rows):
        self.desk.send(*rows, header=HEADER)

    def refused(self, *rows):
        with pytest.raises(InputError) as error:
            self.rows(*rows)
        self.desk.intake.note_refusal(str(error.value), File("test", batch(*rows, header=HEADER)))

    def snapshot(self, text):
        try:
            return self.desk.intake.take_network(text.encode(), "new.m")
        except InputError as error:
            return self.desk.intake.note_refusal(str(error), File("new.m", text.encode()))

    def dismiss(self, cause):
        assert self.desk.intake.doubts.dismiss(cause)

    def reload(self):
        self.desk.intake.take_study(read_study(self.folder / "study.toml"))

    def restart(self):
        self.desk.backlog.flush()
        self.desk.restart()


@pytest.mark.parametrize("seed", range(12))
def test_the_state_is_the_one_last_reported_and_each_change_supersedes_the_run(tmp_path, seed):
    chance, model, story = random.Random(seed), Model(), []
    daemon = InProcess(tmp_path, chance)
    for _ in range(80):
        daemon.wait()
        was, revision = model.taken, daemon.desk.intake.revision
        story.append(play(chance, model, daemon))
        network, (doubts, now) = daemon.desk.problem().network, daemon.desk.intake.present()
        taken = {*LINES, *UNITS} - {*network.branches.ids, *network.generators.ids}
        taken |= set(network.branches.take(network.branches.rating * 100 < RATING).ids)
        assert (taken, {doubt.cause for doubt in doubts}) == (model.taken, model.doubts), ", ".join(story)
        assert taken == was or now.grid > revision.grid or story[-1] == "restart", story


class RealProcess:
    at = staticmethod(at)

    def __init__(self, folder):
        self.folder, self.room = folder, ControlRoom(folder, settings="[snapshots]\nstale_after = '1d'").__enter__()

    def rows(self, *rows):
        self.room.rows(*rows).raise_for_status()

    def refused(self, *rows):
        assert self.room.rows(*rows).status_code == 400

    def snapshot(self, text):
        return self.room.snapshot(text).is_success

    def dismiss(self, cause):
        self.room.http.delete(f"/api/v1/doubts/{cause}").raise_for_status()

    def reload(self):
        self.room.reload()

    def restart(self):
        self.room.__exit__()
        self.room = ControlRoom(self.folder, is_new=False).__enter__()


@pytest.mark.integration
@pytest.mark.parametrize("seed", range(3))
def test_no_run_reads_secure_on_another_grid_than_the_one_last_reported(tmp_path, seed):
    chance, model, story, verdicts = random.Random(seed), Model(), [], []

    def is_true(run):
        assert {doubt["cause"] for doubt in run["doubts"]} == model.doubts, story
        for step in (run["standing"], *run["steps"]):
            verdicts.append(step["status"])
            if step["status"] == "secure":
                assert not model.doubts and DERATED not in model.taken, story
                assert in_service(step) == {*LINES, *UNITS} - model.taken, story
        return True

    def is_settled(run):
        """It must not cry wolf either."""
        statuses = {"breach"} if DERATED in model.taken else {"failed" if model.doubts else "secure"}
        return is_true(run) and not run["stale"] and {run["status"]} == statuses

    daemon = RealProcess(tmp_path)
    try:
        daemon.room.secure()
        for _ in range(60):
            story.append(play(chance, model, daemon))
            daemon.room.run_where(is_settled if chance.random() < 0.4 else is_true)
    finally:
        daemon.room.__exit__()
    assert set(verdicts) == {"secure", "breach", "failed"}
