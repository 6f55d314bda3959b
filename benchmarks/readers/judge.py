"""How one file ends: in agreement with its peer, in a difference that is announced or silent, or with no comparison."""

import traceback
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path

from benchmarks.readers.differences import Difference, in_power_flow, in_violations, with_buses_merged
from benchmarks.readers.ours import our_states
from benchmarks.readers.panda import Panda
from benchmarks.readers.powsybl import Powsybl
from benchmarks.readers.state import Peer, State
from benchmarks.support.report import Skipped
from benchmarks.support.timing import sample_of
from scopf_daemon import InputError, assess, read_study
from scopf_daemon.formats.messages import one_line
from scopf_daemon.grid.omission import caveats
from scopf_daemon.security.result import INTACT, Result

_LONGEST_MESSAGE = 300
_NEAR_COLLAPSE_PERCENT = 10  # under its limit; a peer may well give up on such a state
# Notes with these words tell of a model that differs from the peer's, in a way that cannot hide a violation.
_OTHER_MODEL = ("with no reactive range hold no voltage", "are held at BINIT")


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
    if not (differences := of_intact + of_limits):
        return Verdict(Ending.AGREES, "; ".join(caveats(result.left_out)), outages=len(outages))
    said = [line for line in caveats(result.left_out) if not any(words in line for words in peer.shares_omissions)]
    said += [note.partition(":")[0] for note in result.notes if any(words in note for words in _OTHER_MODEL)]
    of_states, isolated = _said_of_states(result, states), {bus for bus, _ in problem.network.isolated_buses}
    unexplained = [one for one in differences if not said and one.state not in of_states and one.bus not in isolated]
    said += ["isolated buses are left out"] * any(one.bus in isolated for one in differences)
    said += sorted({of_states[one.state] for one in differences if one.state in of_states})
    largest = _largest(of_intact) + _largest([one for one in of_limits if one in unexplained] or of_limits)
    return Verdict(
        Ending.SILENT if unexplained else Ending.ANNOUNCED, "; ".join(said), "; ".join(largest), len(ours) - 1
    )


def _largest(differences: list[Difference]) -> list[str]:
    return [f"{max(differences).words} (of {len(differences):,})"] if differences else []


def _said_of_states(result: Result, theirs: dict[str, State | None]) -> dict[str, str]:
    """Return what the result says of single states, which explains a difference in that state alone."""
    # The peer leaves what no unit can cover on its slack bus, and finds no solution where that bus is cut off.
    said = {pair.contingency: "too little reserve" for pair in result.breaches if pair.limit.startswith("reserve:")}
    said |= {one.id: "a part is cut off" for one in result.contingencies if one.lost_buses and not theirs[one.id]}
    said |= {
        pair.contingency: "a voltage is far too low"
        for pair in result.breaches
        if pair.limit.startswith("vmin:") and pair.excess > _NEAR_COLLAPSE_PERCENT and not theirs[pair.contingency]
    }
    said |= {one.id: _short(one.cause) for one in result.contingencies if one.cause}
    if result.status == "failed":
        said[INTACT] = _short(f"failed: {result.reason}")
    return said


def _short(message: str) -> str:
    return one_line(message)[:_LONGEST_MESSAGE]
