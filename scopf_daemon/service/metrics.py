"""The Prometheus registry, with the metrics of the cycles and their inputs. Every series exists from the start."""

import math
import platform
from collections.abc import Iterator
from datetime import datetime
from itertools import product

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Info, ProcessCollector
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from scopf_daemon.formats.study import Study
from scopf_daemon.risk.calibration import MEASURES, MODELS
from scopf_daemon.risk.policy import RiskPolicy, kinds_under
from scopf_daemon.security.result import Status
from scopf_daemon.service.board import Board
from scopf_daemon.service.clock import Clock
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.plan_metrics import PlanMetrics
from scopf_daemon.service.run import VERSION, Run

DURATION_BUCKETS = (0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800)
STAGES = ("standing", "horizon", "programme", "assessment", "generation", "report")


def standby_registry() -> CollectorRegistry:
    """It says nothing of the grid, which would contradict the daemon that leads."""
    return _registry(is_active=False)


def _registry(is_active: bool) -> CollectorRegistry:
    registry = CollectorRegistry()
    Gauge("scopf_active", "1 if this daemon leads, 0 if it stands by.", registry=registry).set(is_active)
    versions = {"version": VERSION, "python": platform.python_version()}
    Info("scopf_build", "The versions that run.", registry=registry).info(versions)
    ProcessCollector(registry=registry)
    return registry


class Metrics:
    def __init__(self, board: Board, clock: Clock, study: Study, last_success: datetime | None = None) -> None:
        self.registry = registry = _registry(is_active=True)

        def counter(name: str, meaning: str, label: str = "", values: tuple[str, ...] = ()) -> Counter:
            made = Counter(name, meaning, [label] * bool(label), registry=registry)
            for value in values:
                made.labels(value)
            return made

        outcomes = ("secure", "breach", "failed")
        self._cycles = counter("scopf_cycles_total", "Finished cycles, by the run's status.", "outcome", outcomes)
        self._assessments = counter("scopf_assessments_total", "Assessments that a report started between cycles.")
        self._skipped = counter("scopf_skipped_cycles_total", "Ticks that got no cycle of their own.")
        self._late = counter("scopf_missed_deadlines_total", "Cycles that their deadline cut short.")
        self._rounds = counter("scopf_rounds_total", "Rounds of constraint generation.")
        self._sweeps = counter("scopf_full_sweeps_total", "Analyses of all contingencies, for the recommended plan.")
        self._stages = counter("scopf_stage_seconds_total", "Time spent, by stage.", "stage", STAGES)
        self._iterations = counter("scopf_solver_iterations_total", "Ipopt's iterations.", "start", ("cold", "warm"))
        self._duration = Histogram(
            "scopf_cycle_duration_seconds", "Time that a cycle took.", buckets=DURATION_BUCKETS, registry=registry
        )
        self._last_success = Gauge(
            "scopf_last_success_timestamp_seconds", "When a cycle last ended without failing.", registry=registry
        )
        self._last_success.set(last_success.timestamp() if last_success else 0)
        self._reloaded = Gauge("scopf_last_reload_successful", "0 after a study was refused.", registry=registry)
        self._reloaded.set(1)
        self._inputs = _InputMetrics(board, clock, Inputs(study, ()))
        registry.register(self._inputs)
        registry.register(PlanMetrics(board, lambda: self._inputs.latest.study))

    @property
    def inputs(self) -> Inputs:
        """Of the latest cycle to start."""
        return self._inputs.latest

    def note_inputs(self, inputs: Inputs) -> None:
        self._inputs.latest = inputs

    def note_reload(self, succeeded: bool) -> None:
        self._reloaded.set(succeeded)

    def count_assessment(self, run: Run) -> None:
        self._assessments.inc()
        self._stages.labels("standing").inc(run.standing.result.statistics.seconds.get("total", 0))

    def count_cycle(self, run: Run, published: Status) -> None:
        """`run` is as it was found: a cycle whose verdict is withheld has succeeded all the same."""
        self._duration.observe(run.seconds)
        self._late.inc(run.missed_deadline)
        self._stages.labels("standing").inc(run.standing.result.statistics.seconds.get("total", 0))
        for effort in (step.result.statistics for step in run.steps):
            self._iterations.labels("cold").inc(effort.cold_iterations)
            self._iterations.labels("warm").inc(effort.warm_iterations)
            self._rounds.inc(effort.rounds)
            self._sweeps.inc(effort.full_sweeps)
            for stage in effort.seconds.keys() & STAGES:
                self._stages.labels(stage).inc(effort.seconds[stage])
        if run.status != "failed":
            self._last_success.set_to_current_time()
        self._cycles.labels(published).inc()

    def count_skipped_cycles(self, count: int) -> None:
        self._skipped.inc(count)


class _InputMetrics(Collector):
    def __init__(self, board: Board, clock: Clock, latest: Inputs) -> None:
        self._board, self._clock, self.latest = board, clock, latest

    def collect(self) -> Iterator[Metric]:
        inputs, settings = self.latest, self.latest.study.settings
        budget = GaugeMetricFamily("scopf_risk_budget", "Risk budget of a limit in the intact grid.", labels=["kind"])
        for kind in kinds_under(settings.risk.model):
            budget.add_metric([kind], RiskPolicy(**settings.risk.model_dump()).budget_of(kind))
        yield budget
        for name, meaning, span in (
            ("interval", "Time between cycles.", settings.horizon.interval),
            ("deadline", "Time that a cycle may take.", settings.horizon.deadline),
            ("run_lifetime", "Age at which a run is stale.", self._board.lifetime),
        ):
            yield GaugeMetricFamily(f"scopf_{name}_seconds", meaning, span.total_seconds())
        age = (self._clock.now() - inputs.oldest_issue).total_seconds() if inputs.oldest_issue else math.inf
        yield GaugeMetricFamily("scopf_forecast_age_seconds", "Since the oldest forecast in force was issued.", age)
        series = GaugeMetricFamily(
            "scopf_fallback_series", "Series that fall back in some step of the horizon.", labels=["reason"]
        )
        for reason in ("stale", "missing", "unlearned", "unknown"):
            series.add_metric([reason], len({name for outlook in inputs.outlooks for name in getattr(outlook, reason)}))
        yield series
        for at, side in enumerate(("predicted", "realised")):
            family = GaugeMetricFamily(
                f"scopf_calibration_{side}",
                f"A measure of the forecast errors, in predicted deviations, as {side}; 0 before the first actual.",
                labels=["tails", "measure"],
            )
            for tails, measure in product(MODELS, MEASURES):
                family.add_metric([tails, measure], inputs.calibration[tails][measure][at] if inputs.calibration else 0)
            yield family
