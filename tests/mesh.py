"""Four buses, each joined to all others, as a state estimator would write them: in any order, and with gaps."""

import signal
from datetime import UTC, datetime, timedelta

from service_support import Process, batch, write_study

from scopf_daemon.formats.forecasts import format_time

# By id. The last two are twins, and only the second line can be derated into a breach.
LINES = {f"branch:{row}": ends for row, ends in enumerate([(1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4), (3, 4)], 1)}
UNITS = {"gen:1": (1, 50), "gen:2": (2, 30), "gen:3": (2, 20)}  # The bus, and the MW that meet the usual load.
RATING, TIGHT = 300, 10


def mesh(out=(), absent=(), order=None, ratings=None, load=100, outputs=None, costs=True):
    ratings, running = ratings or {}, {unit: mw * (unit not in (*out, *absent)) for unit, (_, mw) in UNITS.items()}
    outputs = outputs or {unit: mw * load / sum(running.values()) for unit, mw in running.items()}
    lines = [id_ for id_ in order or LINES if id_ in LINES and id_ not in absent]
    units = [id_ for id_ in order or UNITS if id_ in UNITS and id_ not in absent]
    tables = {
        "bus": [
            f"{bus} {kind} {share * load} {share * load / 10} 0 0 1 1 0 230 1 1.1 0.9"
            for bus, kind, share in ((1, 3, 0), (2, 2, 0), (3, 1, 0.6), (4, 1, 0.4))
        ],
        "gen": [
            f"{UNITS[id_][0]} {outputs[id_]} 0 150 -150 1 100 {int(id_ not in out)} {400 - 10 * int(id_[4:])} 0"
            for id_ in units
        ],
        "branch": [
            f"{start} {end} 0.002 0.02 0 {ratings.get(id_, RATING)} 0 0 0 0 {int(id_ not in out)} -360 360"
            for id_, (start, end) in zip(lines, map(LINES.get, lines), strict=True)
        ],
        "gencost": [f"2 0 0 3 0.02 {10 + int(id_[4:])} 0" for id_ in units if costs],
    }
    text = "".join(
        f"mpc.{name} = [\n" + "".join(f"  {row};\n" for row in rows) + "];\n" for name, rows in tables.items() if rows
    )
    return f"function mpc = mesh\nmpc.version = '2';\nmpc.baseMVA = 100;\n{text}"


def shuffled(*first):
    return [*first, *(id_ for id_ in (*LINES, *UNITS) if id_ not in first)]


def at(seconds=0):
    return format_time(datetime.now(UTC) + timedelta(seconds=seconds))


def in_service(step):
    """The lines that a result has studied, and its running units."""
    return {one["id"] for one in (*step["contingencies"], *step["generators"])} & {*LINES, *UNITS}


def all_but(*out):
    return {*LINES, *UNITS} - set(out)


class ControlRoom(Process):
    """The real daemon on that grid. Unless told otherwise, no tick comes during a test."""

    def __init__(self, folder, is_new=True, edit=("", ""), **study):
        if is_new:
            path = write_study(folder, **{"case": mesh(), "interval": "24h"} | study)
            path.write_text(path.read_text().replace(*edit))
        super().__init__(folder, "run", folder / "study.toml")

    def rows(self, *rows, header="valid_at,series,mw,issued_at,until"):
        return self.post(batch(*rows, header=header))

    def snapshot(self, text, **query):
        return self.http.post("/api/v1/network", content=text, params=query, headers={"content-type": "text/x-matlab"})

    def settled(self, condition=lambda run: True):
        """A run of the grid as it is now reported."""
        return self.run_where(lambda run: not run["stale"] and not run["standing_from"] and condition(run))

    def secure(self):
        return self.run_where(lambda run: run["status"] == run["standing"]["status"] == "secure")

    def doubts(self):
        return [doubt["cause"] for doubt in self.get("runs/latest")["doubts"]]

    def reload(self):
        seen = self.output.count("Reloaded")
        self.process.send_signal(signal.SIGHUP)
        self.wait_for(lambda: self.output.count("Reloaded") > seen)

    def verdicts(self):
        """Every place that can say "secure", each as true or false."""
        run, status = self.get("runs/latest"), self.get("status")["run"]
        statuses = [run["status"], run["standing"]["status"], status["status"], status["standing_status"]]
        statuses += [step["status"] for plan in self.get("runs/latest/overview")["plans"] for step in plan["steps"]]
        statuses += [self.get("runs/latest/breaches", plan=plan)["status"] for plan in ("standing", "recommended")]
        statuses += [
            line.split(",")[1] for line in self.http.get("/api/v1/runs/latest/setpoints.csv").text.splitlines()[1:]
        ]
        return [status == "secure" for status in statuses] + [
            value == 1 for value in self.metrics()("scopf_plan_secure")
        ]
