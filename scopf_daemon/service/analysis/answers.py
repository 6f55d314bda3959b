"""From a question, a run's job and a step's set points to the answer as JSON."""

import json
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from scopf_daemon.formats.results import load_json, result_from_jsonable
from scopf_daemon.formats.study import Study
from scopf_daemon.service.analysis.what_if import what_if
from scopf_daemon.service.job import Job, on_this_machine, read_job
from scopf_daemon.service.knowledge import Inputs
from scopf_daemon.service.outlook import Outlook
from scopf_daemon.service.planning.measurements import as_measured, with_implied_sources
from scopf_daemon.service.run import in_doubt
from scopf_daemon.service.scenario import apply_outlook
from scopf_daemon.views.bands import bands
from scopf_daemon.views.digest import digest
from scopf_daemon.views.explanation import explain
from scopf_daemon.views.overview import view_json
from scopf_daemon.views.picture import picture
from scopf_daemon.views.risks import risks
from scopf_daemon.views.subject import Subject
from scopf_daemon.views.table import table_rows


def answer(question: bytes, study: bytes, case: bytes, given: bytes, set_points: bytes) -> bytes:
    asked, job = json.loads(question), Job(study, case, given, b"")
    inputs = _inputs(job)
    if asked["view"] == "network":
        return _picture(inputs.study)
    outlook = inputs.outlooks[asked["step"]]
    if asked["view"] == "forecasts":
        scenario = apply_outlook(inputs.study, outlook)
        return view_json(bands(inputs.study, scenario.problem, outlook.values, scenario.fed_units))
    subject = _subject(job, asked["plan"], asked["step"], set_points)
    if asked["view"] == "risks":
        return view_json(risks(subject, asked["contingency"]))
    if asked["view"] == "n1-table":
        return view_json(table_rows(subject))
    if asked["view"] == "pair":
        return view_json(explain(subject, asked["contingency"], asked["limit"]))
    changes = asked["out"], asked["forecasts"], asked["actions"]
    result = what_if(inputs.study, _outlook(inputs, asked["plan"], asked["step"]), subject, *changes)
    return view_json(digest(in_doubt(result, asked["doubts"]), outlook.valid_at))


def _outlook(inputs: Inputs, plan: str, step: int) -> Outlook:
    study, outlook = inputs.study, inputs.outlooks[step]
    return as_measured(study, with_implied_sources(study, outlook)) if plan == "standing" else outlook


@lru_cache(maxsize=2)
def _inputs(job: Job) -> Inputs:
    """Not on the study's cluster, which the cycles need."""
    return read_job(on_this_machine(job))[0]


@lru_cache(maxsize=1)
def _picture(study: Study) -> bytes:
    return view_json(picture(study.network))


@lru_cache(maxsize=2)
def _subject(job: Job, plan: str, step: int, set_points: bytes) -> Subject:
    inputs = _inputs(job)
    problem = apply_outlook(inputs.study, _outlook(inputs, plan, step)).problem
    problem = replace(problem, table_loading=inputs.study.settings.table.from_percent / 100)
    return Subject(problem, result_from_jsonable(load_json(set_points), Path("the run")), "the run")
