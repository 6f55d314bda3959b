"""How one file ends: in agreement with its peer, in a difference that is announced or silent, or with no comparison."""

import traceback
from dataclasses import asdict, dataclass, replace
from enum import StrEnum
from pathlib import Path

from benchmarks.readers.differences import Difference, in_power_flow, in_violations, with_buses_merged
from benchmarks.readers.ours import our_states
from benchmarks.readers.panda import Panda
from benchmarks.readers.powsybl import Powsybl
from benchmarks.readers.state import Peer
from benchmarks.support.report import Skipped
from benchmarks.support.timing import sample_of
from scopf_daemon import InputError, assess, read_study
from scopf_daemon.formats.messages import one_line
from scopf_daemon.grid.omission import caveats
from scopf_daemon.security.result import INTACT, Result

_LONGEST_MESSAGE = 300


class Ending(StrEnum):
    AGREES = "agrees"
    ANNOUNCED = "differs, announced"
    SILENT = "differs silently"
    REFUSED = "refused by us"
    NO_PEER = "the peer cannot read or solve it"
    CRASH = "crash"


@dataclass(frozen=True)
class Verdict:
    ending: Ending
    said: str = ""  # our announcement or refusal, or the error of whoever failed
    difference: str = ""  # ours first, then the peer's
    outages: int = 0  # that were compared


def judge(case: Path, most_outages: int) -> Verdict:
    try:
        return _compare(case, most_outages)
    except InputError as refusal:
        return Verdict(Ending.REFUSED, _short(str(refusal).replace(str(case), case.name)))
    except Skipped:
        raise
    except Exception as error:  # A crash is a finding like any other.
        traceback.print_exc()
        return Verdict(Ending.CRASH, _short(repr(error)))


def _compare(case: Path, most_outages: int) -> Verdict:
    study = read_study(case)
    problem = study.problem()
    try:
        peer: Peer = (Panda if ".json" in case.name.lower() else Powsybl)(case, study.network, problem)
        theirs = {INTACT: peer.intact()}
        possible = [one for one in problem.contingencies if peer.can_take_out(one)]
        outages = peer.after([possible[at] for at in sample_of(len(possible), most_outages)])
    except Skipped:
        raise
    except Exception as error:  # The peers fail in any way on files that they do not expect.
        result = assess(replace(problem, contingencies=()))
        return Verdict(Ending.NO_PEER, f"{_short(repr(error))}; our intact grid: {result.status}")
    problem = replace(problem, contingencies=tuple(outages))
    result, ours = assess(problem), our_states(problem)
    into = {bus.id: bus.into for bus in study.network.merged_buses}
    states = {name: state and with_buses_merged(state, into) for name, state in (theirs | outages).items()}
    own, other = ours[INTACT], states[INTACT]
    of_intact = list(in_power_flow(own, other)) if own and other else []
    of_limits = [found for name, state in ours.items() for found in in_violations(name, state, states[name])]
    differences, said = of_intact + of_limits, caveats(result.left_out)
    if not differences:
        return Verdict(Ending.AGREES, "; ".join(said), outages=len(outages))
    # A cause for having no solution explains only the states that have none.
    causes = _causes(result)
    unexplained = [one for one in differences if not said and one.unsolved not in causes]
    ending = Ending.SILENT if unexplained else Ending.ANNOUNCED
    largest = _largest(of_intact) + _largest([one for one in of_limits if one in unexplained] or of_limits)
    return Verdict(ending, "; ".join(said + sorted(set(causes.values()))), "; ".join(largest), len(ours) - 1)


def _largest(differences: list[Difference]) -> list[str]:
    return [f"{max(differences).words} (of {len(differences):,})"] if differences else []


def _causes(result: Result) -> dict[str, str]:
    """Return, by state, what the result says of why it has no solution, beyond the bare fact."""
    causes = {one.id: asdict(one).get("cause") for one in result.contingencies}
    if result.status == "failed":
        causes[INTACT] = (result.reason or "").rpartition("; ")[0]
    return {state: _short(cause) for state, cause in causes.items() if cause}


def _short(message: str) -> str:
    return one_line(message)[:_LONGEST_MESSAGE]
