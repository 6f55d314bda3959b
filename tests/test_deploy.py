"""The files in deploy/, on the real programs that read them."""

import json
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
import yaml
from servers import Receiver, free_port, program, running
from service_support import COMMAND, LONG_AGO, Process, batch, eventually, write_study

from scopf_daemon.formats.study import read_settings

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
TOKEN = "a-token-of-some-length"


def load(path):
    return yaml.safe_load((DEPLOY / path).read_text())


def output_of(*command, **options):
    ended = subprocess.run(command, capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout + ended.stderr


def test_every_rule_has_a_test_and_an_entry_in_the_runbook():
    rules = [rule for group in load("prometheus/rules.yml")["groups"] for rule in group["rules"] if "alert" in rule]
    cases = [case for test in load("prometheus/rules.test.yml")["tests"] for case in test["alert_rule_test"]]
    names = {rule["alert"] for rule in rules}
    assert names == {case["alertname"] for case in cases if case.get("exp_alerts")}
    assert names == set(re.findall(r"^## (\w+)$", (ROOT / "docs/runbook.md").read_text(), re.M))
    assert all(rule["annotations"]["runbook"] == f"docs/runbook.md#{rule['alert'].lower()}" for rule in rules)


def test_the_compose_file_mounts_what_exists_and_the_image_is_not_root():
    services = load("container/compose.yml")["services"].values()
    mounts = {volume.partition(":")[0] for service in services for volume in service["volumes"]}
    assert [path for path in mounts if path[0] == "." and not (DEPLOY / "container" / path).exists()] in (
        [],
        ["./site"],
    )
    assert all(port.startswith("127.0.0.1:") for service in services for port in service["ports"])
    assert re.findall(r"^USER (.*)", (DEPLOY / "container/Dockerfile").read_text(), re.M) == ["9470"]
    assert read_settings(DEPLOY / "study.toml").service.port == 9470


def test_the_daemon_outlasts_a_reboot_and_has_files_to_spare_and_a_home_that_it_can_read():
    services = load("container/compose.yml")["services"]
    unit = (DEPLOY / "systemd/scopf-daemon.service").read_text().splitlines()
    assert {service["restart"] for service in services.values()} == {"always"}
    assert f"LimitNOFILE={services['daemon']['ulimits']['nofile']['soft']}" in unit
    assert {"StateDirectory=scopf-daemon", "Environment=HOME=%S/scopf-daemon"} <= set(unit)


@pytest.mark.integration
def test_promtool_and_amtool_accept_the_files():
    assert "SUCCESS" in output_of(program("promtool"), "test", "rules", DEPLOY / "prometheus/rules.test.yml")
    output_of(program("promtool"), "check", "config", DEPLOY / "prometheus/prometheus.yml")
    output_of(program("promtool"), "check", "config", "--syntax-only", DEPLOY / "container/prometheus.yml")
    output_of(program("amtool"), "check-config", DEPLOY / "alertmanager/alertmanager.yml")


@pytest.mark.integration
def test_the_systemd_unit_verifies_and_is_hardened(tmp_path):
    unit, text = tmp_path / "scopf-daemon.service", (DEPLOY / "systemd/scopf-daemon.service").read_text()
    unit.write_text(text.replace("/opt/scopf-daemon/bin/scopf-daemon", COMMAND[0]))
    assert unit.name not in output_of(program("systemd-analyze"), "verify", unit)
    output_of(program("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit)


def monitoring(folder, daemon, receiver):
    """The shipped files, with this test's addresses and shorter waits. Gives two commands and an address."""
    own, manager = (f"127.0.0.1:{free_port()}" for _ in range(2))
    prometheus, routing = load("prometheus/prometheus.yml"), load("alertmanager/alertmanager.yml")
    prometheus["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    prometheus["alerting"]["alertmanagers"][0]["static_configs"][0]["targets"] = [manager]
    prometheus["scrape_configs"][0]["static_configs"][0]["targets"] = [daemon.http.base_url.netloc.decode()]
    prometheus["scrape_configs"][0]["authorization"] = {"credentials": TOKEN}
    routing["route"] |= {"group_wait": "0s", "group_interval": "1s"}
    routing["receivers"][0]["webhook_configs"][0]["url"] = receiver.url
    shutil.copy(DEPLOY / "prometheus/rules.yml", folder)
    for name, config in (("prometheus", prometheus), ("alertmanager", routing)):
        (folder / f"{name}.yml").write_text(yaml.safe_dump(config))
    first = [program("prometheus-alertmanager", "alertmanager"), f"--config.file={folder}/alertmanager.yml"]
    first += [f"--storage.path={folder}/am", f"--web.listen-address={manager}", "--cluster.listen-address="]
    second = [program("prometheus"), f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb"]
    return first, [*second, f"--web.listen-address={own}"], f"http://{own}"


@pytest.mark.integration
def test_a_breach_reaches_a_receiver_and_resolves_and_every_dashboard_query_has_data(tmp_path, postgres):
    def heard(status):
        alerts = (alert for body in receiver.taken for alert in body["alerts"] if alert["status"] == status)
        return next((one for one in alerts if one["labels"]["alertname"] == "ScopfRecommendedBreach"), None)

    def has_data(query):
        with suppress(httpx.TransportError):
            answer = httpx.get(f"{address}/api/v1/query", params={"query": query}, trust_env=False)
            assert answer.status_code != 400, answer.text
            return answer.is_success and any(row["value"][1] != "NaN" for row in answer.json()["data"]["result"])

    environment = {"SCOPF_STORE_URL": postgres.new_database(), "SCOPF_TOKEN": TOKEN}
    study, headers = write_study(tmp_path, interval="1s"), {"authorization": f"Bearer {TOKEN}"}
    with Receiver() as receiver, Process(tmp_path, "run", study, environment=environment, headers=headers) as daemon:
        manager, prometheus, address = monitoring(tmp_path, daemon, receiver)
        with running(manager, tmp_path / "manager.log"), running(prometheus, tmp_path / "prometheus.log"):
            daemon.post(batch(f"{LONG_AGO},Solar,5,2,2019-12-31T23:00Z", "2020-01-01T00:05Z,actual:Solar,6"))
            daemon.post(batch(f"{LONG_AGO},Solar,0"))
            eventually(lambda: has_data('scopf_plan_secure{plan="recommended"} == 1'))
            assert heard("firing") is None

            daemon.set_load(250)
            description = eventually(lambda: heard("firing"))["annotations"]["description"]
            assert re.fullmatch(
                r"flow on .* \(flow:[23]\), without .* \(branch:[23]\): expected violation of 1\d\.\d+ % of rating, "
                r"in the step of 20\d\d-.* UTC",
                description,
            )
            assert output_of(program("promtool"), "check", "metrics", input=daemon.http.get("/metrics").text) == ""
            boards = [json.loads(path.read_text()) for path in (DEPLOY / "grafana/dashboards").glob("*.json")]
            queries = [target["expr"] for board in boards for panel in board["panels"] for target in panel["targets"]]
            assert (len(boards), len(queries) > 40) == (2, True)
            for query in queries:
                print(query)  # names the one that a failure is about
                eventually(lambda query=query: has_data(query.replace("$job", "scopf")))

            assert heard("resolved") is None
            daemon.set_load(100)
            eventually(lambda: heard("resolved"))
