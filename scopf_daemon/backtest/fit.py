"""An error model from history, learned just as the daemon would have."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from scopf_daemon.formats.forecast_settings import ForecastSettings
from scopf_daemon.formats.forecasts import ACTUAL, Forecast
from scopf_daemon.formats.series import UNCERTAIN
from scopf_daemon.formats.study import Study
from scopf_daemon.grid.errors import InputError
from scopf_daemon.risk.error_statistics import MINUTE, TYPICAL_LEAD, ZERO_CELLS, ErrorStatistics
from scopf_daemon.risk.learner import Learner
from scopf_daemon.risk.matching import Matcher


@dataclass(frozen=True)
class LeadSummary:
    series: str
    lead_minutes: float
    samples: float  # with a forecast other than zero; old ones count for less
    bias_mw: float
    std_mw: float


def fit_errors(
    rows: Iterable[Forecast], study: Study | None, until: datetime | None, on_progress: Callable[[str, int, int], None]
) -> Learner:
    settings = study.settings.forecasts if study else ForecastSettings()
    learner = Learner(ErrorStatistics(), settings.least_samples, settings.half_life.total_seconds())
    matcher = Matcher(learner, settings.stale_after.total_seconds(), math.inf)
    for row in rows:
        name = row.series.removeprefix(ACTUAL)
        if study is not None:
            target = study.catalog.find(row.series)
            name = study.catalog.name(target) if target.kind in UNCERTAIN else ""
        if not name or (until and row.valid_at >= until):
            continue
        given = (name, row.valid_at.timestamp(), row.issued_at.timestamp(), row.mw)
        if row.series.startswith(ACTUAL):
            matcher.add_actual(*given, 0.0)
        else:
            matcher.add_forecast(*given, row.own_std_mw(), 0.0, row.process_rank)
    if not matcher.learn(np.finfo(float).max, lambda done, total: on_progress("times", done, total)):
        raise InputError(
            "no actual has a forecast that was issued before it; give actuals in a column actual_mw, "
            "or as rows of the series actual:NAME"
        )
    learner.refit()
    return learner


def summarize_leads(learner: Learner) -> list[LeadSummary]:
    sums, fit = learner.statistics, learner.fit
    totals = sums.cells[:, :, ZERO_CELLS:, 1].sum(axis=2)
    return [
        LeadSummary(
            sums.series[row],
            TYPICAL_LEAD[lead] / MINUTE,
            fit.samples[row, lead],
            totals[row, lead] / fit.samples[row, lead],
            np.sqrt(fit.variance[row, lead]),
        )
        for row, lead in np.argwhere(fit.samples > 0.5)
    ]
