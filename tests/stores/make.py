"""Writes VERSION.sql, the fixture of today's format version: python tests/stores/make.py

A released fixture is never written again. It holds a secure run and later ones in breach, a received network, learned
errors, a doubt, an acknowledged alert, a firing one, a resolved one, and notices that wait for their receiver.
"""

import signal
import sqlite3
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

sys.path.insert(0, str(Path(__file__).parents[1]))

from servers import Receiver
from service_support import CASE, LONG_AGO, Process, batch, write_study

from scopf_daemon.store.versions import known_versions

with TemporaryDirectory() as name, Receiver(status=503) as receiver:
    folder, alerts = Path(name), f'[alerts]\nwebhooks = ["{receiver.url}"]\nclear_after = 1'
    with Process(folder, "run", write_study(folder, interval="3s", settings=alerts)) as daemon:
        case, kind = CASE.replace("0 400 0", "0 390 0"), {"content-type": "text/x-matlab"}
        daemon.http.post("/api/v1/network?measured=false", content=case, headers=kind).raise_for_status()
        daemon.post(batch(f"{LONG_AGO},Solar,5,2,2019-12-31T23:00Z", "2020-01-01T00:05Z,actual:Solar,11"))
        daemon.post(batch(f"{LONG_AGO},Solar,0"))
        daemon.set_load(100)
        daemon.set_load(250)
        daemon.wait_for(lambda: daemon.alerts("standing_breach", "resolved"))
        known = [daemon.alerts("recommended_breach")[0]["id"]]
        daemon.http.post("/api/v1/acknowledgements", json={"alerts": known, "note": "known"}).raise_for_status()
        assert daemon.post(batch(f"{LONG_AGO},status:branch:9,0")).is_error
        daemon.stop(signal.SIGTERM)
    with Path(__file__).with_name(f"{known_versions()[0]}.sql").open("x") as fixture:
        fixture.writelines(f"{line}\n" for line in sqlite3.connect(folder / "state" / "scopf.db").iterdump())
