"""What is expected of one time step: each series' value, and how uncertain it is."""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from scopf_daemon.formats.forecasts import Forecast
from scopf_daemon.formats.messages import some_of
from scopf_daemon.formats.series import LOADS, MEASURED, UNCERTAIN, Target
from scopf_daemon.formats.study import Study
from scopf_daemon.formats.study_errors import Deviations, choose_tails
from scopf_daemon.risk.learner import Learner
from scopf_daemon.risk.tails import Mixture, Normal

_HOUR = timedelta(hours=1)
_LONGEST_DRIFT = 4 * _HOUR  # a stale series' uncertainty grows no further
_LEAST_SIZE = 0.25  # of the study's value


@dataclass(frozen=True)
class Measurements:
    """Of the present. Measured set points that came as rows are among an outlook's values."""

    actuals: dict[Target, float] = field(default_factory=dict)
    has_snapshot: bool = False  # the network's own set points and loads are measurements
    age_seconds: float = 0.0  # of the oldest of these
    limits: dict[Target, float] = field(default_factory=dict)  # as they are now, where the step has tighter ones
    overdue: tuple[str, ...] = ()  # units that have been measured since a row took them out of service


@dataclass(frozen=True, eq=False)
class Outlook:
    valid_at: datetime
    values: dict[Target, float] = field(default_factory=dict)  # less any learned bias
    deviations: Deviations = field(default_factory=Deviations)
    stale: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    unlearned: tuple[str, ...] = ()  # have the study's deviation, for want of history
    unknown: tuple[str, ...] = ()
    measurements: Measurements = field(default_factory=Measurements)  # in the first step only

    @property
    def notes(self) -> tuple[str, ...]:
        findings = {
            "stale series keep their last values, with wider uncertainty": self.stale,
            "missing series have the study's values, with wider uncertainty": self.missing,
            "series with too little history and no deviation of their own have the study's": self.unlearned,
            "stored series that the network does not have are not used": self.unknown,
        }
        return tuple(f"{what}: {some_of(names)}" for what, names in findings.items() if names)


def look_at(study: Study, learner: Learner, rows: dict[Target, Forecast], valid_at: datetime, now: datetime) -> Outlook:
    """`rows` are those in force at `valid_at`."""
    values = {target: row.mw for target, row in rows.items()}
    uncertain = {target: row for target, row in rows.items() if target.kind in UNCERTAIN}
    names = [study.catalog.name(target) for target in uncertain]
    lead = np.array([max((valid_at - row.issued_at).total_seconds(), 0) for row in uncertain.values()])
    predicted = learner.predict(names, lead, np.array([row.mw for row in uncertain.values()]), valid_at.timestamp())
    is_learned = np.isfinite(predicted.std_mw)
    learned_tails = learner.fit.tails if is_learned.any() else None
    own = _own_deviations(study, uncertain, learned_tails)
    learned_mw, loadings, unlearned = {}, {}, []
    for at, target in enumerate(uncertain):
        if is_learned[at]:
            learned_mw[target], loadings[target] = float(predicted.std_mw[at]), predicted.loadings[at]
        elif target not in own:
            unlearned.append(names[at])
        if is_learned[at] and target not in own:
            corrected = values[target] + float(predicted.bias_mw[at])
            values[target] = max(corrected, 0.0) if values[target] >= 0 else corrected

    ages = {target: age for target, row in rows.items() if (age := _stale_age(study, target, row, valid_at, now))}
    missing = [target for target in study.expected_series if target not in rows]
    sizes = {target: values[target] for target in ages if target in uncertain}
    sizes.update((target, study.case_value(target)) for target in missing)
    settings = study.settings.forecasts
    stale_mw = {
        target: _size_mw(study, target, mw)
        * (settings.stale_load_std if target.kind in LOADS else settings.stale_plant_std)
        * (min(ages.get(target, _LONGEST_DRIFT), _LONGEST_DRIFT) / _HOUR) ** 0.5
        for target, mw in sizes.items()
    }
    values.update((target, sizes[target]) for target in missing if target.kind == "availability")
    outlook = Outlook(valid_at, values, Deviations(own, learned_mw, loadings, learned_tails, stale_mw))
    stale, absent = (tuple(map(study.catalog.name, targets)) for targets in (ages, missing))
    return replace(outlook, stale=stale, missing=absent, unlearned=tuple(unlearned) * settings.learn)


def _own_deviations(study: Study, rows: dict[Target, Forecast], learned: Mixture | None) -> dict[Target, float]:
    tails = choose_tails(study.settings.uncertainty, learned)
    p90 = float(
        (tails if isinstance(tails, Mixture) else Normal()).margin(np.ones(1), np.full(1, 0.1), "probability")[0]
    )
    return {target: std for target, row in rows.items() if not math.isnan(std := row.own_std_mw(p90))}


def _stale_age(study: Study, target: Target, row: Forecast, valid_at: datetime, now: datetime) -> timedelta | None:
    """How long the series has gone without news, if that is too long. Schedules and ratings never go stale."""
    settings = study.settings.forecasts
    if target.kind in MEASURED:
        return now - row.valid_at if now - row.valid_at > settings.stale_after else None
    if target.kind not in UNCERTAIN:
        return None
    if now - row.issued_at > settings.oldest_issue:
        return now - row.issued_at
    held = valid_at - max(row.valid_at, row.issued_at)
    is_stale = held > settings.stale_after if row.until is None else valid_at >= row.until
    return max(held, timedelta(minutes=1)) if is_stale else None


def _size_mw(study: Study, target: Target, mw: float) -> float:
    """What a stale series' error is a fraction of. A value near zero says little about that."""
    typical = abs(study.case_value(target))
    for source in study.settings.uncertainty.source:
        if target == ("source", source.name):
            typical = source.capacity_mw or typical + source.std_mw
    return max(abs(mw), _LEAST_SIZE * typical)
