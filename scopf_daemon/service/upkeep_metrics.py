"""Metrics of the alerts, the store and the worker."""

import math
from collections import Counter
from collections.abc import Iterator

from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from scopf_daemon.security.levels import Level
from scopf_daemon.service.alerts.desk import AlertDesk
from scopf_daemon.service.alerts.findings import NAMES
from scopf_daemon.service.intake import Intake
from scopf_daemon.service.logs import printable
from scopf_daemon.service.planning.doubts import CAUSES
from scopf_daemon.service.solver import Workers
from scopf_daemon.store.backlog import Backlog

_NAMED = ("contingency", "contingency_name", "limit", "limit_name", "unit")
_LONGEST_LABEL, _LONGEST_SENTENCE = 120, 400
_ALERT_LEVELS: tuple[Level, ...] = ("warning", "critical", "unknown")


class AlertMetrics(Collector):
    """Only the worst alert of each name is described, so that names from the grid label a handful of series."""

    def __init__(self, desk: AlertDesk) -> None:
        self._desk = desk

    def collect(self) -> Iterator[Metric]:
        alerts, outbox = self._desk.open, self._desk.outbox
        counts = Counter((alert.finding.name, alert.state) for alert in alerts)
        worst = {alert.finding.name: alert.finding for alert in reversed(alerts) if alert.state == "firing"}
        open_ = GaugeMetricFamily("scopf_alerts", "Open alerts.", labels=["alert", "state"])
        raised = CounterMetricFamily("scopf_alerts_raised_total", "Alerts that began to fire.", labels=["alert"])
        info = GaugeMetricFamily("scopf_worst_alert_info", "What the worst alert names.", labels=["alert", *_NAMED])
        size = GaugeMetricFamily("scopf_worst_alert_size", "Its size, in the unit that it names.", labels=["alert"])
        step = GaugeMetricFamily("scopf_worst_alert_step_timestamp_seconds", "Its time step.", labels=["alert"])
        by_level = GaugeMetricFamily("scopf_alerts_firing", "Firing alerts, by level.", labels=["alert", "level"])
        words = GaugeMetricFamily(
            "scopf_worst_alert_sentence_info", "The worst alert in words.", labels=["alert", "sentence"]
        )
        levels = Counter((one.finding.name, one.finding.severity) for one in alerts if one.state == "firing")
        for name in NAMES:
            for level in _ALERT_LEVELS:
                by_level.add_metric([name, level], levels[name, level])
            for state in ("firing", "acknowledged"):
                open_.add_metric([name, state], counts[name, state])
            raised.add_metric([name], self._desk.raised[name])
            finding = worst.get(name)
            size.add_metric([name], (finding and finding.size) or 0)
            step.add_metric([name], finding.valid_at.timestamp() if finding and finding.valid_at else 0)
            if finding:
                info.add_metric([name, *(printable(getattr(finding, key))[:_LONGEST_LABEL] for key in _NAMED)], 1)
                words.add_metric(
                    [name, printable(f"{finding.severity.capitalize()}: {finding.summary}")[:_LONGEST_SENTENCE]], 1
                )
        yield from (open_, by_level, raised, info, words, size, step)
        yield GaugeMetricFamily("scopf_outbox_notices", "Notices that wait for a webhook.", len(outbox))
        yield GaugeMetricFamily(
            "scopf_outbox_longest_wait_seconds", "The oldest one's age.", outbox.longest_wait_seconds
        )
        yield GaugeMetricFamily("scopf_outbox_last_drop_timestamp_seconds", "When one was dropped.", outbox.last_drop)
        sent = CounterMetricFamily("scopf_webhook_notices_total", "Notices, by what came of them.", labels=["outcome"])
        for outcome in ("delivered", "failed", "dropped"):
            sent.add_metric([outcome], outbox.outcomes[outcome])
        yield sent


class UpkeepMetrics(Collector):
    def __init__(self, intake: Intake, backlog: Backlog, workers: Workers) -> None:
        self._intake, self._backlog, self._workers = intake, backlog, workers
        self._worker = ProcessCollector("scopf_worker", lambda: workers.cycles.pid, registry=None)

    def collect(self) -> Iterator[Metric]:
        yield CounterMetricFamily("scopf_refused_inputs_total", "Batches and networks refused.", self._intake.refused)
        age, causes = self._intake.network_age_seconds, {doubt.cause for doubt in self._intake.present()[0]}
        meaning = "Since the time of the last network received."
        yield GaugeMetricFamily("scopf_network_age_seconds", meaning, math.inf if age is None else age)
        doubts = GaugeMetricFamily("scopf_doubts", "1 while the inputs are in doubt for this cause.", labels=["cause"])
        for name in CAUSES:
            doubts.add_metric([name], name in causes)
        yield doubts
        yield GaugeMetricFamily("scopf_store_up", "1 if the store takes writes.", self._backlog.fault is None)
        yield GaugeMetricFamily("scopf_store_waiting_writes", "Writes that are only in memory.", len(self._backlog))
        yield CounterMetricFamily("scopf_store_dropped_runs_total", "Runs never stored.", self._backlog.dropped)
        restarts = CounterMetricFamily("scopf_worker_restarts_total", "Workers replaced.", labels=["cause"])
        for cause in self._workers.cycles.restarts:
            restarts.add_metric([cause], sum(worker.restarts[cause] for worker in self._workers))
        yield restarts
        yield from self._worker.collect()
